defaults:
  - _self_
  - data: file
  - override hydra/job_logging: none
  - override hydra/hydra_logging: none

model_path: null # a model file, or a run's folder
names_path: null # a clusters.csv of that model, with names typed in; clusters of one name are merged
output: predictions.csv # a name that ends in .parquet is a folder with a shard from each rank
overwrite: false # replace the output if it is there
n_clusters: null # another level of the cluster tree, or a range such as [2,6]
min_cluster_size: null # smaller groups join their neighbours
topic_share: 0.05 # a document's labels list the topics that have at least this share of it
device: cpu # a torch device, such as cuda
timeout: 120 # seconds without a sign of life after which a rank counts as dead

hydra:
  run:
    dir: .
  output_subdir: null
  help:
    app_name: torchbnp-predict
    template: |
      Label rows with a saved model, which does not learn from them.

        torchbnp-predict model_path=first data.path=today.csv
        torchbnp-predict model_path=first data.path=today.csv n_clusters=10 output=broad.csv
        torchbnp-predict model_path=first data.path=shards/ output=labels.parquet

      Options are key=value. These are the keys, with their defaults:

      ${torchbnp_keys:predict,data/file}
