# @package _global_
# The synthetic experiment of Campbell et al. (2015), for data with two columns.
model:
  likelihood: gaussian
  alpha: 5.0
  prior:
    mean: 0.0
    kappa: 0.001
    scale: 1.0
    dof: 4.0
inference:
  batch_size: 50
  passes: 1
