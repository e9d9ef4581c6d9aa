# @package _global_
# Two samples of 500 with variances 1 and 1. The scales are twice the printed 3100.
defaults:
  - /experiment/paper/behrens_fisher
  - _self_

simulate:
  rows: 1000
  given: {sigma: 1}
iterations: 60000
sampler:
  friction: 0.028
schedule:
  thin: 6
  latent_step: {scale: 6200}
  weight_step: {scale: 6200}
