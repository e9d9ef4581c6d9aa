defaults:
  - csv

backend: tensorboard  # under tensorboard/ in the run folder, and metrics.csv as well
