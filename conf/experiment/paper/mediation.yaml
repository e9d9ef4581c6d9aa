# @package _global_
# The published recipe for the power of the mediation test, at every sample size. Its two equations are stacked here as
# twice the rows, by which the steps are divided, so the scales are twice the printed 2000 and 1000.
defaults:
  - /experiment/mediation
  - override /inverse: paper/180_30
  - override /sampler: sghmc
  - override /schedule: paper
  - _self_

method: efi
precondition: false
chains: 1
eta: 10
lam: 10
iterations: 50000
sampler:
  friction: 0.1
schedule:
  burn_in: 10000
  thin: 5
  latent_step: {scale: 4000, offset: 100000, power: 0.5714285714285714}
  weight_step: {scale: 2000, offset: 100000, power: 0.5714285714285714}
