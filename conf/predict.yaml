defaults:
  - _self_

run: null  # the folder of a finished run
data: null  # the table of new rows; - means standard input
model:
  file: null  # FILE.py:Class, for a run with a model of your own
trust: false  # true imports the model that the run names
kind: mean  # observation, or another that the model has
at: null  # the number, or the list of them, that a kind such as survival asks about
level: null  # null means the run's level
simultaneous: false  # true makes the intervals hold for all the rows at once
output: null  # a CSV file; null means standard output
overwrite: false
read: {}  # the options of `read` in config.yaml

hydra:
  job:
    name: efi
