_target_: efi_lightning.models.survival.Survival
law: weibull  # lognormal, loglogistic or exponential
