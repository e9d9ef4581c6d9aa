defaults:
  - config
  - _self_

run: null  # a saved run: simulate from its estimates, on its rows
truth: null  # true values by parameter name, over those of the experiment or the run
replicates: 200
baselines: null  # a list of names; null means all that suit the model
folds: 5  # for an experiment that removes labels from a real table
batch: null  # replicates sampled at once; null means as many as suit the memory

# Coverage is averaged over replicates, so each needs less than a single fit does.
ess: 1000
replicate_chains: 6  # unless `chains` is set
