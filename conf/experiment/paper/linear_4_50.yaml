# @package _global_
# The published recipe for the linear example at (eta, lam) = (4, 50).
defaults:
  - /experiment/paper/linear
  - _self_

eta: 4
lam: 50
iterations: 120000
sampler:
  friction: 0.005
schedule:
  thin: 12
  latent_step: {scale: 1950, offset: 80000}
  weight_step: {scale: 490, offset: 80000}
