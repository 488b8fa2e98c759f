defaults:
  - sampler
  - _self_

name: split_merge
