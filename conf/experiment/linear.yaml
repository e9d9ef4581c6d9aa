# @package _global_
# Linear regression with five signal and five null coefficients, and unknown sigma.
formula: y ~ x1 + x2 + x3 + x4 + x5 + x6 + x7 + x8 + x9
simulate:
  rows: 500
  model: linear
  columns: {x1: normal, x2: normal, x3: normal, x4: normal, x5: normal, x6: normal, x7: normal, x8: normal, x9: normal}
  truth: {Intercept: 1, x1: 1, x2: 1, x3: 1, x4: 1, x5: 0, x6: 0, x7: 0, x8: 0, x9: 0, sigma: 1}
