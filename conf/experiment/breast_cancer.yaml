# @package _global_
# Breast Cancer Wisconsin (Original), by William H. Wolberg, University of Wisconsin Hospitals, Madison.
defaults:
  - semi_supervised
  - _self_

formula: diagnosis ~ . - id
read:
  header: false
  names: [id, thickness, size, shape, adhesion, epithelial, nuclei, chromatin, nucleoli, mitoses, diagnosis]
simulate:
  source: the UCI Machine Learning Repository, https://doi.org/10.24432/C5HP4Z (breast-cancer-wisconsin.data)
