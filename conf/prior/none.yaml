_target_: efi_lightning.inverse.prior.Prior
