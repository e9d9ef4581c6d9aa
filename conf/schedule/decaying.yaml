defaults:
  - adaptive
  - _self_

latent_step: {scale: 25.0, offset: 100.0, power: 0.5}
weight_step: {scale: 1000.0, offset: 1000.0, power: 0.3}
