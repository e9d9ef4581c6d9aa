_target_: efi_lightning.models.robust.Robust
df: 4  # degrees of freedom of the Student-t errors
