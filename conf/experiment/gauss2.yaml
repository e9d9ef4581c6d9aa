# @package _global_
# NIST's Gauss2: two blended peaks on a decaying baseline. A fit runs on NIST's responses, and a study simulates
# new ones from the certified values.
defaults:
  - override /model: nonlinear
  - _self_

formula: y ~ b1*exp(-b2*x) + b3*exp(-(x - b4)**2/b5**2) + b6*exp(-(x - b7)**2/b8**2)
start: {b1: 98, b2: 0.0105, b3: 103, b4: 105, b5: 20, b6: 73, b7: 150, b8: 20}
simulate:
  source: https://www.itl.nist.gov/div898/strd/nls/nls_main.shtml (Gauss2.dat)
  model: nonlinear
  truth:
    b1: 99.018328406
    b2: 0.010994945399
    b3: 101.88022528
    b4: 107.03095519
    b5: 23.578584029
    b6: 72.045589471
    b7: 153.27010194
    b8: 19.525972636
    sigma: 2.2704790782
