_target_: efi_lightning.samplers.langevin.Langevin
step_size: null  # a number fixes the latent step and turns its adaptation off
friction: 0.8  # null keeps no momentum: the Leimkuhler-Matthews scheme
