defaults:
  - sampler
  - _self_

name: hybrid
start: warm # or cold, or hot
workers: null
local_sweeps: 1
split_merges: null # attempts a sweep; null is one for each digit of the number of rows
