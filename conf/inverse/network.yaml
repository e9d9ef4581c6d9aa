_target_: efi_lightning.inverse.network.Network
widths: [16]
activation: relu  # relu, softplus, tanh or sigmoid
