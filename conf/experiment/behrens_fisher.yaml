# @package _global_
# Two normal samples, each of half the rows. The published cases have 100 or 1000 rows, and sigma 0.5 or 1.
defaults:
  - override /model: two_sample
  - _self_

formula: y ~ group
simulate:
  rows: 100
  given: {sigma: 0.5}
  columns: {group: [a, b]}
  truth:
    mean[a]: 0
    mean[b]: 1
    sigma[a]: 1
    sigma[b]: ${simulate.given.sigma}
