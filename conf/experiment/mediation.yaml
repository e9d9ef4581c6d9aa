# @package _global_
# Is the indirect effect, beta times gamma, zero? The published cases have 500, 1000 or 2000 rows.
# The paper does not give the treatment's law. Its MaxP powers at 500 rows are near a fair coin's.
defaults:
  - override /model: mediation
  - _self_

formula: y ~ 0 + t + m + x1 + x2; m ~ 0 + t + x1 + x2
simulate:
  rows: 500
  given: {beta: 0.1, gamma: 0.4}
  columns: {t: binary, x1: normal, x2: normal}
  truth:
    y:t: 1
    y:m: ${simulate.given.beta}
    y:x1: 0.2
    y:x2: 0.4
    y:sigma: 1.4142135623730951
    m:t: ${simulate.given.gamma}
    m:x1: 0.4
    m:x2: 0.6
    m:sigma: 1
