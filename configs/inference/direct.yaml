defaults:
  - sampler
  - _self_

name: direct
