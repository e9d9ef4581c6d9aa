_target_: efi_lightning.samplers.sghmc.SGHMC
step_size: null  # a number fixes the latent step and turns its adaptation off
friction: 0.1  # the paper's zeta; 1 gives SGLD
