# As near to the paper as a simulator allows: each row by itself, the sparse prior, and no further statistics.
defaults:
  - rows

activation: relu
window: 0
statistics: false
sparse: true
