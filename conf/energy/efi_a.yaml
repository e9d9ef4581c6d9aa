# Each row's own estimate goes into its discrepancy.
_target_: efi_lightning.inverse.energy.Energy
per_row: true
