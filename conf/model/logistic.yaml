_target_: efi_lightning.models.logistic.Logistic
success: null  # the class to model; default: the later in sorted order
ridge: 0.0  # precision of a normal penalty on the standardised slopes
semi_supervised: false  # keep rows with no label, and impute it
link: logit  # probit, cloglog, or identity for a formula that gives the probability itself
zeros: null  # inflated or hurdle, for trials(y, n)
