accelerator: cpu
devices: 1
checkpoint_seconds: 60  # the time between checkpoints, and so the most work that SIGKILL can cost
