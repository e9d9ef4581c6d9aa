_target_: efi_lightning.models.ordinal.Ordinal
link: logit  # probit or cloglog
levels: null  # the classes from lowest to highest; default: the order of numbers or of an ordered categorical
