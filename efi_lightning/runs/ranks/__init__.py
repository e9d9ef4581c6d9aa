"""One run on several ranks. Rank 0 reads, judges and writes, and hands the others their part of the sampling.

launch.py    whether torchrun or srun started this process, and whether that agrees with the config
entry.py     `on_ranks`, the way in
local.py     without a launcher: a process in which Lightning can start the ranks
cluster.py   Lightning's cluster environments, and the process group
group.py     what rank 0 and the others say to each other
pulse.py     ending the run when a rank is lost
"""
