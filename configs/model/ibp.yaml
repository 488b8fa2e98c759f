name: ibp
likelihood: linear_gaussian
alpha: 1.0
c: 1.0
prior: # null is learned
  noise_std: null
  feature_std: null
