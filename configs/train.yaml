defaults:
  - _self_
  - model: dp
  - inference: streaming
  - data: digits
  - experiment: null
  - override hydra/job_logging: none
  - override hydra/hydra_logging: none

model_path: null # a model file or a run's folder to go on from, which is left as it is
names_path: null # a clusters.csv of that model, with names typed in; clusters of one name are merged
run_dir: null # where the outputs go; null makes a new folder under runs/
resume: false # go on from the checkpoint in run_dir
overwrite: false # replace the results in run_dir
checkpoint_seconds: 60 # between checkpoints
timeout: 120 # seconds without a sign of life after which a rank counts as dead
stall_timeout: null # seconds on one step after which a living rank counts as stuck; null waits for ever
n_clusters: null # a level of the cluster tree, or a range such as [2,6]; null is the automatic one
min_cluster_size: null # smaller groups join their neighbours
labels_format: csv # or parquet, of which each rank writes its own shard
topic_share: 0.05 # a document's labels list the topics that have at least this share of it
seed: 0 # of all random choices
device: cpu # a torch device, such as cuda
progress: true # show a progress bar

# Hydra makes no folder of its own, since under torchrun it would make one for each rank.
hydra:
  run:
    dir: .
  output_subdir: null
  sweep:
    dir: ${torchbnp_sweep_dir:${run_dir},${now:%Y-%m-%d_%H-%M-%S}}
  help:
    app_name: torchbnp-train
    template: |
      Find the clusters in a file, with no need to say how many.

        torchbnp-train data.path=messages.csv run_dir=first
        torchbnp-train data.path=customers.csv data.categorical=auto model.missing=marginalize
        torchbnp-train model_path=first data.path=today.csv run_dir=second

      Options are key=value. These are the keys, with their defaults:

      ${torchbnp_keys:train,data/file,model/dp,inference/streaming}

      Other models and methods have other keys, which --cfg job prints. The choices are:

      $APP_CONFIG_GROUPS
