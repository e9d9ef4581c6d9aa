"""Where a run's metrics go: `metrics.csv`, and Weights & Biases. Nothing here needs a Trainer."""
