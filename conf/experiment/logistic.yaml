# @package _global_
# Logistic regression on four standard normal predictors.
defaults:
  - override /model: logistic
  - _self_

formula: y ~ x1 + x2 + x3 + x4
simulate:
  rows: 1000
  columns: {x1: normal, x2: normal, x3: normal, x4: normal}
  truth: {Intercept: 1, x1: 1, x2: 1, x3: -1, x4: -1}
