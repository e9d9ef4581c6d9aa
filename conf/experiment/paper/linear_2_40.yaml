# @package _global_
# The published recipe for the linear example at (eta, lam) = (2, 40).
defaults:
  - /experiment/paper/linear
  - _self_

eta: 2
lam: 40
iterations: 90000
schedule:
  thin: 9
  latent_step: {scale: 5600}
  weight_step: {scale: 1400}
