_target_: efi_lightning.simulators.estimator.Architecture
widths: [32, 32]
activation: hardswish
window: 2
statistics: true
sparse: false
learning_rate: 0.005
