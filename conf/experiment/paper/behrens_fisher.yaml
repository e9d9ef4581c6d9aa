# @package _global_
# The published recipe for two samples of 50 with variances 0.25 and 1. The paper runs each sample alone and divides
# its steps by that sample's size. Here both are one table of twice the rows, so the scales are twice the printed 2500.
defaults:
  - /experiment/behrens_fisher
  - override /inverse: paper/20_10
  - override /sampler: sghmc
  - override /schedule: paper
  - _self_

method: efi
precondition: false
chains: 1
eta: 5
lam: 20
iterations: 40000
sampler:
  friction: 0.01
schedule:
  burn_in: 10000
  thin: 4
  latent_step: {scale: 5000, offset: 100000, power: 0.5714285714285714}
  weight_step: {scale: 5000, offset: 100000, power: 0.5714285714285714}
