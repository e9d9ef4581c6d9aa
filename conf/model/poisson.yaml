_target_: efi_lightning.models.poisson.Poisson
link: log  # or identity, for a formula that gives the mean itself
zeros: null  # inflated or hurdle
