_target_: efi_lightning.models.cox.Cox
