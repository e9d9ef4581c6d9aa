_target_: efi_lightning.models.treatment.Treatment
