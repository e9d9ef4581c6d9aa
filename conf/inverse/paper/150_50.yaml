defaults:
  - /inverse/network@_here_
  - _self_

widths: [150, 50]
