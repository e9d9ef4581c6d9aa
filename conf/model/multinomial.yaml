_target_: efi_lightning.models.multinomial.Multinomial
ridge: 0.0  # precision of a normal penalty on the standardised slopes
semi_supervised: false  # keep rows with no label, and impute it
hinge: false  # the paper's hinge in place of Gumbel noise; not the multinomial logit model
