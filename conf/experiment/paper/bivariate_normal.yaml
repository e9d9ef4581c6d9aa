# @package _global_
# The published recipe for the bivariate normal sample. Its two equations are stacked here as twice the rows, by which
# the steps are divided, so the latent scale is twice the printed 4500. The weight scale stays at the printed 1100: the
# second equation here regresses y2 on y1 and not on z1, which is more curved, and twice that step diverges.
defaults:
  - /experiment/bivariate_normal
  - override /inverse: paper/80_20
  - override /sampler: sghmc
  - override /schedule: paper
  - _self_

method: efi
precondition: false
chains: 1
eta: 2
lam: 50
iterations: 50000
sampler:
  friction: 0.1
schedule:
  burn_in: 10000
  thin: 5
  latent_step: {scale: 9000, offset: 100000, power: 0.5714285714285714}
  weight_step: {scale: 1100, offset: 100000, power: 0.5714285714285714}
