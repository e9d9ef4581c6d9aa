# @package _global_
# The published recipe for logistic regression. The paper gives no network for it, so this is the linear example's.
# Read as the other recipes are, these steps give coefficients several times too large. See docs/paper.md.
defaults:
  - /experiment/logistic
  - override /inverse: paper/300_100
  - override /sampler: sghmc
  - override /schedule: paper
  - _self_

method: efi
precondition: false
chains: 1
eta: 2
lam: 1000
iterations: 50000
sampler:
  friction: 0.01
schedule:
  burn_in: 10000
  thin: 5
  latent_step: {scale: 50000, offset: 100000, power: 0.2857142857142857}
  weight_step: {scale: 30000, offset: 100000, power: 0.2857142857142857}
