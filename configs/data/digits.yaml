defaults:
  - file
  - _self_

sample: digits.npz
