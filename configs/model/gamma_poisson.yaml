# Needs inference=hybrid.
name: gamma_poisson
likelihood: linear_poisson
alpha: 1.0
c: 1.0
prior: # null is the default, or set from the data
  shape: null
  rate: null
  background: null
