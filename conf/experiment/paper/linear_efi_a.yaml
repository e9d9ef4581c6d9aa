# @package _global_
# The published recipe for EFI-a on the linear example with known sigma.
defaults:
  - /experiment/paper/linear_known_sigma
  - override /energy: efi_a
  - _self_

eta: 100
