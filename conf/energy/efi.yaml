_target_: efi_lightning.energy.Energy
per_row: false
