defaults:
  - csv

backend: wandb  # metrics.csv as well
project: null  # null means WANDB_PROJECT, or else efi-lightning
entity: null
group: null  # in a sweep, null means the name of the sweep's folder
run_name: null  # null means the name of the run folder
offline: false
timeout: 30  # the longest wait for the server, in seconds, at the start and at the end
