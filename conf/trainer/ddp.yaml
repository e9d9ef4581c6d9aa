defaults:
  - gpu

devices: 2  # on each node; the rows are divided among them
