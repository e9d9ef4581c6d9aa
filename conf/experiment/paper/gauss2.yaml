# @package _global_
# The published recipe for Gauss2, with the noise variance known to be 6.25.
# Read as the other recipes are, these steps diverge. See docs/paper.md.
defaults:
  - /experiment/gauss2
  - override /inverse: paper/150_50
  - override /sampler: sgld
  - override /schedule: paper
  - _self_

method: efi
precondition: false
chains: 1
eta: 500
lam: 0.2
iterations: 150000
schedule:
  burn_in: 60000
  thin: 15
  latent_step: {scale: 1, offset: 10000000, power: 0.9285714285714286}
  weight_step: {scale: 1, offset: 100, power: 0.5714285714285714}
  later:
    after: 50000
    latent_step: {scale: 1000, offset: 100000, power: 0.9285714285714286}
    weight_step: {scale: 10, offset: 10000, power: 0.5714285714285714}
model:
  sigma: 2.5
