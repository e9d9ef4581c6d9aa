accelerator: cpu
devices: 1  # on each node
num_nodes: 1  # more than one needs torchrun or srun
checkpoint_seconds: 60  # the time between checkpoints, and so the most work that SIGKILL can cost
