# Only the output bias: no hidden layer and no inputs.
_target_: efi_lightning.inverse.network.Network
widths: []
activation: relu
