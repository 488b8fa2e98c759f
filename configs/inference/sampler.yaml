# The keys of every sampler. Choose one of the configs that extend this one.
sweeps: 100
burn_in: null # null is half of the sweeps
thin: 1
keep_draws: false
init: variational # or one
alpha_prior: null # [shape, rate]
sample_prior: true # false fits the prior during burn-in, and then holds it
