_target_: efi_lightning.inverse.prior.SpikeSlab
slab_share: 0.01
spike_variance: 1.0e-5
slab_variance: 0.02
