defaults:
  - _self_
  - model: linear
  - inverse: network
  - prior: spike_slab
  - energy: efi
  - sampler: langevin
  - schedule: adaptive
  - estimator: rows
  - trainer: cpu
  - logger: csv
  - callbacks: none
  - experiment: null
  - override hydra/job_logging: none
  - override hydra/hydra_logging: none

data: null  # the path of a table
formula: null
weights: null  # a column of precision weights
frequencies: null  # a column that says how many equal rows each row stands for
subset: null  # a condition on the rows to fit
bounds: null  # [low, high] by parameter name, with null for no limit
fixed: null  # known values by parameter name
simulate: null  # an experiment's recipe for a table, in place of `data`

read:  # null means that it is detected
  sheet: null
  encoding: null
  separator: null
  decimal: null
  thousands: null
  header: null
  skip: null
  names: null
  missing: null
  text: null
  case: null
  dates: null
  footer: null
  fill: null

start: null  # starting values by parameter name; null leaves them to the pilot fit
method: auto  # efi, exact, simulation, or auto: efi, then exact if that cannot be trusted
eta: null  # null for eta, lam and chains means chosen from the data
lam: null
chains: null
precondition: true
compile: null  # true or false; null compiles the engine's iteration when the expected run repays it
ess: 2000  # sample until every parameter has this bulk and tail effective sample size
iterations: null  # or run exactly this many iterations after burn-in
max_iterations: 50000
simulations: null  # method=simulation: the most tables that it may simulate
seed: 0

level: 0.95
derive: null  # named functions of the parameters
test: null  # hypotheses, such as [x = 0.55, a > b]
means: null  # factors whose marginal means and contrasts are wanted, such as diet | day
output: null  # null means a new folder under outputs/ on the command line, and no files in Python
resume: null
trust: false  # true lets a resumed or repeated run import the outside code that its saved config names
quiet: false  # no progress and no notices

hydra:
  output_subdir: null
  job:
    name: efi
    chdir: false
