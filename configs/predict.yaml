defaults:
  - _self_
  - data: file
  - override hydra/job_logging: none
  - override hydra/hydra_logging: none

model_path: null # a model file, or a run's folder
names_path: null # a clusters.csv of that model, with names typed in; clusters of one name are merged
output: predictions.csv # a name that ends in .parquet is a folder with a shard from each rank
overwrite: false
n_clusters: null # another level of the cluster tree, or a range such as [2,6]
min_cluster_size: null # smaller groups join their neighbours
topic_share: 0.05 # a document's labels list the topics that have at least this share of it
device: cpu
timeout: 120

hydra:
  run:
    dir: .
  output_subdir: null
  help:
    app_name: torchbnp-predict
