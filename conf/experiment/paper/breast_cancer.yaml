# @package _global_
# The published semi-supervised recipe for the breast cancer data.
# Read as the other recipes are, these steps diverge. See docs/paper.md.
defaults:
  - /experiment/breast_cancer
  - override /inverse: paper/90_30
  - override /sampler: sghmc
  - override /schedule: paper
  - _self_

method: efi
precondition: false
chains: 1
eta: 5
lam: 200
iterations: 40000
sampler:
  friction: 0.1
schedule:
  burn_in: 10000
  thin: 4
  latent_step: {scale: 100000, offset: 100000, power: 0.2857142857142857}
  weight_step: {scale: 2000, offset: 100000, power: 0.2857142857142857}
