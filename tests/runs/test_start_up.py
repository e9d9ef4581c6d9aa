import subprocess
import sys

SCRIPT = """
import sys
from efi_lightning.runs.start_up import import_lightning

import_lightning()
assert "lightning" in sys.modules and not {"scipy.signal", "torch._dynamo"} & set(sys.modules)

import lightning, scipy.signal, torch
from lightning.pytorch.utilities.compile import _maybe_unwrap_optimized

module = lightning.LightningModule()
assert _maybe_unwrap_optimized(module) is module
assert _maybe_unwrap_optimized(torch.compile(module, backend="eager")) is module
assert scipy.signal.convolve([1, 1], [1, 2]).tolist() == [1, 3, 2]
"""


def test_what_the_quick_import_leaves_out_still_works_afterwards():
    done = subprocess.run([sys.executable, "-c", SCRIPT], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
