defaults:
  - adaptive
  - _self_

start_temperature: 2.0
