defaults:
  - gpu

devices: 2  # of one machine; the rows are divided among them
