_target_: efi_lightning.samplers.msgld.MomentumSGLD
step_size: null  # a number fixes the latent step and turns its adaptation off
smoothing: 0.5
weight: 0.5
