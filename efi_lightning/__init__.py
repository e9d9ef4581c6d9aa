"""Extended fiducial inference: intervals and tests from a data-generating equation."""

import importlib
from typing import TYPE_CHECKING, Any

from efi_lightning.core.errors import InputError
from efi_lightning.released import OldPaths

if TYPE_CHECKING:
    from efi_lightning.api import fit, from_trainer, load, study
    from efi_lightning.callbacks.checkpoint import Checkpoint
    from efi_lightning.callbacks.convergence import Convergence
    from efi_lightning.callbacks.dashboard import Dashboard
    from efi_lightning.callbacks.draws import DrawCollector
    from efi_lightning.callbacks.progress import Progress
    from efi_lightning.core.per import per
    from efi_lightning.core.vector import vector
    from efi_lightning.datamodule import EFIDataModule
    from efi_lightning.models.base import Model
    from efi_lightning.module import EFIModule
    from efi_lightning.results.comparison import compare
    from efi_lightning.results.fit import Fit
    from efi_lightning.samplers.base import Sampler
    from efi_lightning.simulators.simulator import Simulator

__version__ = "0.1.0"
__all__ = [
    "Checkpoint",
    "Convergence",
    "Dashboard",
    "DrawCollector",
    "EFIDataModule",
    "EFIModule",
    "Fit",
    "InputError",
    "Model",
    "Progress",
    "Sampler",
    "Simulator",
    "compare",
    "fit",
    "from_trainer",
    "load",
    "per",
    "study",
    "vector",
]

# Each name is imported when it is first used, because torch and Lightning take seconds and `efi --help` must not.
_HOMES = {
    "Checkpoint": "callbacks.checkpoint",
    "Convergence": "callbacks.convergence",
    "Dashboard": "callbacks.dashboard",
    "DrawCollector": "callbacks.draws",
    "EFIDataModule": "datamodule",
    "EFIModule": "module",
    "Fit": "results.fit",
    "Model": "models.base",
    "Progress": "callbacks.progress",
    "Sampler": "samplers.base",
    "Simulator": "simulators.simulator",
    "compare": "results.comparison",
    "fit": "api",
    "from_trainer": "api",
    "load": "api",
    "per": "core.per",
    "study": "api",
    "vector": "core.vector",
}

OldPaths.install()


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(f"{__name__}.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
