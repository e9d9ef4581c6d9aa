defaults:
  - _self_

run: null  # the folder of a finished run
data: null  # the table of new rows
model:
  file: null  # FILE.py:Class, for a run with a model of your own
kind: mean  # or observation
level: null  # null means the run's level
output: null  # a CSV file; null means standard output
overwrite: false
read: {}  # the options of `read` in config.yaml

hydra:
  job:
    name: efi
