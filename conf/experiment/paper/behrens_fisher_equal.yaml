# @package _global_
# Two samples of 50 with variances 1 and 1. The scales are twice the printed 2800.
defaults:
  - /experiment/paper/behrens_fisher
  - _self_

simulate:
  rows: 100
  given: {sigma: 1}
sampler:
  friction: 0.05
schedule:
  latent_step: {scale: 5600}
  weight_step: {scale: 5600}
