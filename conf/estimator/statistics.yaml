# No per-row network. It is the quickest, and wider where the standard statistics miss something.
defaults:
  - rows

widths: []
