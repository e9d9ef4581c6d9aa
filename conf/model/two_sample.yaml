_target_: efi_lightning.models.two_sample.TwoSample
