defaults:
  - _self_
  - data: file
  - override hydra/job_logging: none
  - override hydra/hydra_logging: none

model_path: null # a model file, or a run's folder
output: predictions.csv
overwrite: false
n_clusters: null # another level of the cluster tree
device: cpu
timeout: 120

hydra:
  run:
    dir: .
  output_subdir: null
  help:
    app_name: torchbnp-predict
