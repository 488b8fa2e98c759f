defaults:
  - dp
  - _self_

discount: 0.25
