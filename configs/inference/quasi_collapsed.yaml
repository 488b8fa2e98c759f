defaults:
  - sampler
  - _self_

name: quasi_collapsed
