# @package _global_
# The size of the test at (beta, gamma) = (0, 0) with 500 rows. The scales are twice the printed 100000 and 2000.
defaults:
  - /experiment/paper/mediation
  - _self_

simulate:
  rows: 500
  given: {beta: 0, gamma: 0}
sampler:
  friction: 0.1
schedule:
  latent_step: {scale: 200000}
  weight_step: {scale: 4000}
