_target_: efi_lightning.samplers.schedules.Schedule
burn_in: null  # null: until the step size has settled and the network no longer pushes on Z
thin: 1
# A step is a number, or {scale, offset, power} for scale / (offset + k^power) at iteration k.
latent_step: null  # null: sampler.step_size, or adapted in warm-up
weight_step: 1.0  # preconditioned: the share of the full step
later: null  # {after, latent_step, weight_step}: other steps from iteration `after` on
newton_steps: null  # for the output bias; null: until converged
batch_size: null  # rows in the weight step; null: 32 for the preconditioned EFI energy, else all
start_temperature: 1.0
cooling: 0.99  # the temperature's factor per iteration, until it is 1
start_lam: 1.0  # as a share of lam
lam_growth: 1.01  # lam's factor per iteration, until it reaches its target
clip: null  # the largest norm of the weights' gradient ...
clip_until: 0  # ... before this iteration
