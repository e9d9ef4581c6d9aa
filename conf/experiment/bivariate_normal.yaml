# @package _global_
# A bivariate normal sample with correlation 0.5.
defaults:
  - override /model: multivariate_normal
  - _self_

formula: y1 + y2 ~ 1
simulate:
  rows: 100
  truth: {"mean[y1]": 1, "mean[y2]": 0, "sigma[y1]": 1, "sigma[y2]": 1, "corr[y1,y2]": 0.5}
derive: {variance1: "sigma[y1]**2", variance2: "sigma[y2]**2"}
