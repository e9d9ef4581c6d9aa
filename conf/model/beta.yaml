_target_: efi_lightning.models.beta.Beta
zeros: null  # hurdle, for a response that may be 0
