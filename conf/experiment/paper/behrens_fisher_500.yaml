# @package _global_
# Two samples of 500 with variances 0.25 and 1. The scales are twice the printed 3000.
defaults:
  - /experiment/paper/behrens_fisher
  - _self_

simulate:
  rows: 1000
  given: {sigma: 0.5}
iterations: 60000
sampler:
  friction: 0.005
schedule:
  thin: 6
  latent_step: {scale: 6000}
  weight_step: {scale: 6000}
