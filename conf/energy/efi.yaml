_target_: efi_lightning.inverse.energy.Energy
per_row: false
