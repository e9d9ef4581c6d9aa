# @package _global_
# The linear example with sigma known.
defaults:
  - linear
  - _self_

model:
  sigma: 1.0
