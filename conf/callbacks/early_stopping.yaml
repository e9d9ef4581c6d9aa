# Gives up on chains whose R-hat has stopped falling. An epoch ends at each check of the diagnostics.
early_stopping:
  _target_: lightning.pytorch.callbacks.EarlyStopping
  monitor: r_hat
  mode: min
  patience: 5
