# @package _global_
# The published recipe for the linear example at (eta, lam) = (2, 50).
defaults:
  - /experiment/paper/linear
  - _self_

eta: 2
lam: 50
iterations: 200000
sampler:
  friction: 0.05
schedule:
  thin: 20
  latent_step: {scale: 4000}
  weight_step: {scale: 1000}
