# @package _global_
# The published recipe for the linear example with known sigma. schedule=paper holds its steps.
# The paper also tries inverse.activation=softplus, tanh and sigmoid.
defaults:
  - /experiment/linear_known_sigma
  - override /inverse: paper/300_100
  - override /sampler: sgld
  - override /schedule: paper
  - _self_

method: efi
precondition: false
chains: 1
eta: 10
lam: 10
iterations: 100000
