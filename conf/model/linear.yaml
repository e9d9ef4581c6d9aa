_target_: efi_lightning.models.linear.Linear
sigma: null  # the noise scale, if it is known
