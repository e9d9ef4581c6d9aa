# The per-row network's weights have the prior of the `prior` group.
defaults:
  - rows

sparse: true
