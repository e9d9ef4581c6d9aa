# @package _global_
# Logistic regression on a table of your own, with half its labels removed. A study cross-validates it.
# The ridge keeps separable classes finite, and is about scikit-learn's default penalty on standardised features.
defaults:
  - override /model: logistic
  - _self_

model:
  semi_supervised: true
  ridge: 1.0
simulate:
  unlabelled: 0.5
  source: your own records, and give its formula= too.
