# @package _global_
# The published recipe for the outlier example: tempered SGLD.
defaults:
  - /experiment/outliers
  - override /inverse: paper/300_100
  - override /sampler: sgld
  - override /schedule: paper
  - _self_

method: efi
precondition: false
chains: 1
eta: 2
lam: 50
iterations: 150000
schedule:
  burn_in: 50000
  thin: 15
  latent_step: {scale: 50000000, offset: 10000000, power: 0.9285714285714286}
  weight_step: {scale: 50, offset: 10000, power: 0.5714285714285714}
  start_temperature: 100.0
  cooling: 0.9999
