# @package _global_
# The published recipe for EFI-a on the linear example with known sigma.
defaults:
  - /experiment/paper/linear_known_sigma
  - _self_

eta: 100
energy:
  per_row: true
