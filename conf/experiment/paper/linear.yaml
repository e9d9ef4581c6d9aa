# @package _global_
# The published recipe for the linear example with unknown sigma, at (eta, lam) = (2, 30).
defaults:
  - /experiment/linear
  - override /inverse: paper/300_100
  - override /sampler: sghmc
  - override /schedule: paper
  - _self_

method: efi
precondition: false
chains: 1
eta: 2
lam: 30
iterations: 50000
sampler:
  friction: 0.025
schedule:
  burn_in: 10000
  thin: 5
  latent_step: {scale: 6500, offset: 100000, power: 0.5714285714285714}
  weight_step: {scale: 1700, offset: 100000, power: 0.5714285714285714}
derive: {variance: sigma**2}
