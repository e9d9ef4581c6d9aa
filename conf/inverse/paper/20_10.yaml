defaults:
  - /inverse/network@_here_
  - _self_

widths: [20, 10]
