defaults:
  - sampler
  - _self_

name: collapsed
