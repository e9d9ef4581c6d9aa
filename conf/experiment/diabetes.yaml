# @package _global_
# Early Stage Diabetes Risk Prediction, by Islam, Ferdousi, Rahman and Bushra (2020).
defaults:
  - semi_supervised
  - _self_

formula: "`class` ~ ."
simulate:
  source: the UCI Machine Learning Repository, https://doi.org/10.24432/C5VG8H (diabetes_data_upload.csv)
