defaults:
  - sampler
  - _self_

name: hybrid
start: warm # or cold, or hot
workers: null
