# Keeps the state with the lowest R-hat, under lightning/checkpoints/ in the run folder.
model_checkpoint:
  _target_: lightning.pytorch.callbacks.ModelCheckpoint
  monitor: r_hat
  mode: min
  save_top_k: 1
