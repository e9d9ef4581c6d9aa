# The published schedules of the linear example with known sigma. They go with precondition=false, which divides
# both steps by the number of rows.
defaults:
  - adaptive
  - _self_

burn_in: 1000
thin: 10
latent_step: {scale: 50000.0, offset: 10000.0, power: 0.9285714285714286}
weight_step: {scale: 5000.0, offset: 100000.0, power: 0.5714285714285714}
clip: 5000.0
clip_until: 2000
