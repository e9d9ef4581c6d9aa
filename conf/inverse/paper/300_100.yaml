defaults:
  - /inverse/network@_here_
  - _self_

widths: [300, 100]
