_target_: efi_lightning.samplers.sgld.SGLD
step_size: null  # a number fixes the latent step and turns its adaptation off
