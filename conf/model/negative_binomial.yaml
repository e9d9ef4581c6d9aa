_target_: efi_lightning.models.negative_binomial.NegativeBinomial
link: log  # or identity, for a formula that gives the mean itself
zeros: null  # inflated or hurdle
