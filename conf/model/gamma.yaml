_target_: efi_lightning.models.gamma.Gamma
zeros: null  # hurdle, for a response that may be 0
