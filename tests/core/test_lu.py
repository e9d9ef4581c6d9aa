"""Each runs in a process of its own, since the fault depends on what the process has done before, and may hang it."""

import os
import subprocess
import sys

from efi_lightning.core.threads import VARIABLES

MATRICES = """
import numpy as np, torch
a = np.random.default_rng(0).normal(size=(4, 200, 200))
expected, batch = np.linalg.solve(a, a[:, :1].swapaxes(1, 2))[..., 0], torch.tensor(a)
"""


def run(program):
    environment = {name: value for name, value in os.environ.items() if name not in VARIABLES}
    subprocess.run([sys.executable, "-c", MATRICES + program], env=environment, check=True, timeout=120)


def test_large_batches_are_right_after_the_user_has_set_threads():
    run("""
from efi_lightning.core import lu
torch.set_num_threads(2)
assert np.allclose(lu.solve(batch, batch[:, 0]), expected)
assert np.allclose(lu.log_abs_det(batch), np.linalg.slogdet(a).logabsdet)
assert torch.get_num_threads() == 2
""")


def test_our_choice_of_threads_leaves_the_users_own_solves_alone():
    run("""
from efi_lightning.core import threads
with threads.ours_to_choose():
    assert torch.get_num_threads() == 1
assert np.allclose(torch.linalg.solve(batch, batch[:, 0]), expected)
""")
