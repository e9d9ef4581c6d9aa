_target_: efi_lightning.models.nonlinear.Nonlinear
sigma: null  # the noise scale, if it is known
