# @package _global_
# The size of the test at (beta, gamma) = (0, 0) with 2000 rows. The scales are twice the printed 2000 and 1000.
defaults:
  - /experiment/paper/mediation
  - _self_

simulate:
  rows: 2000
  given: {beta: 0, gamma: 0}
sampler:
  friction: 0.1
schedule:
  latent_step: {scale: 4000}
  weight_step: {scale: 2000}
