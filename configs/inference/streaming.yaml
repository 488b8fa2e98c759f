name: streaming
batch_size: null
passes: null # null goes on until converged
matching: true
solver: scipy
half_life: null
splits: true
merges: true
tolerance: null
simulated_workers: 1
max_components: 32768 # beyond this, the most alike components are merged
