defaults:
  - /inverse/network@_here_
  - _self_

widths: [90, 30]
