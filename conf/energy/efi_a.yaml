# Each row's own estimate goes into its discrepancy.
_target_: efi_lightning.energy.Energy
per_row: true
