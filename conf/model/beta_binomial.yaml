_target_: efi_lightning.models.beta_binomial.BetaBinomial
zeros: null  # inflated or hurdle
