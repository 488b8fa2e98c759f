defaults:
  - sampler
  - _self_

name: collapsed
split_merges: null # attempts a sweep; null is one for each digit of the number of rows
