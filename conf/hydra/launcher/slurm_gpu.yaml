# efi fit -m ... trainer=gpu hydra/launcher=slurm_gpu hydra.launcher.partition=NAME
defaults:
  - submitit_slurm

gpus_per_node: ${trainer.devices}  # each job's own; nodes and tasks follow its trainer too
cpus_per_task: 8
mem_gb: 32
timeout_min: 240
signal_delay_s: 120  # the warning before the time limit: enough to finish a block and save
max_num_timeout: 20  # submitit's default of 0 would never requeue
array_parallelism: 32
