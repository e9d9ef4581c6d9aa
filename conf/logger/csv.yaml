backend: csv  # metrics.csv in the run folder; nothing when there is no folder
every: 100  # iterations between rows
