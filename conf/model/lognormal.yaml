_target_: efi_lightning.models.lognormal.Lognormal
zeros: null  # hurdle, for a response that may be 0
