"""One fit from a plain config to a run folder: the lock, the Trainer, checkpoints, signals and resuming."""
