# @package _global_
# The linear example with 600 rows, of which the last 60 have noise N(4, 1).
defaults:
  - linear
  - _self_

simulate:
  rows: 600
  outliers: {rows: 60, shift: 4}
derive: {variance: sigma**2}
