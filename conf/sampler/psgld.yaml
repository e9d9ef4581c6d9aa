_target_: efi_lightning.samplers.psgld.PreconditionedSGLD
step_size: null  # a number fixes the latent step and turns its adaptation off
smoothing: 0.999
floor: 0.1
