defaults:
  - adaptive
  - _self_

start_lam: 0.05
