# @package _global_
# The size of the test at (beta, gamma) = (0, 0.2) with 2000 rows. The scales are twice the printed 200000 and 4000.
defaults:
  - /experiment/paper/mediation
  - _self_

simulate:
  rows: 2000
  given: {beta: 0, gamma: 0.2}
sampler:
  friction: 1
schedule:
  latent_step: {scale: 400000}
  weight_step: {scale: 8000}
