name: streaming
batch_size: null # rows in one update; null is set from the width
passes: null # null goes on until converged
matching: true # match the new components of different workers
solver: scipy # of that matching; or lapsolver
half_life: null # rows after which a row counts half; null never forgets
splits: true # let components split
merges: true # let components merge
tolerance: null # nats a row that a further pass must gain; null is set from the data
simulated_workers: 1 # act as this many workers, for experiments
max_components: 32768 # beyond this, the most alike components are merged
