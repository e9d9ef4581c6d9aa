# @package _global_
# Divorce Predictors, by Yöntem, Adem, İlhan and Kılıçarslan (2019).
defaults:
  - semi_supervised
  - _self_

formula: Class ~ .
simulate:
  source: the UCI Machine Learning Repository, https://doi.org/10.24432/C53W5P (divorce.csv)
