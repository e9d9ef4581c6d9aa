"""Where the modules of earlier releases are now, so that their imports and the `_target_` of their configs still work.

Nothing in the package uses an old path.
"""

import importlib
import sys
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

_PACKAGE = "efi_lightning."
# (old package, new package): the modules that kept their names.
_MOVED = {
    ("", "core"): "errors design noise equation outcome diagnostics mixing notices environment memory",
    ("", "inverse"): "energy",
    ("", "samplers"): "warm_up",
    ("", "config"): "components",
    ("", "checks"): "verdict",
    ("data", "core"): "suggest",
    ("results", "core"): "wording files",
    ("runs", "core"): "signals",
    ("exact", "core"): "density",
    ("problems", "core"): "metric shard newton",
    ("data", "tables"): "cells layout limits options table textfile workbook",
    ("data", "formulas"): "columns encoder expression factors formula functions matrix prepare rank syntax",
    ("data", ""): "datamodule",
    ("problems", "inference.engine"): "continuous",
    ("pilot", "inference"): "residuals",
    ("pilot", "inference.search"): "modes checks likelihood screen",
    ("problems", "inference.classification"): "links penalised",
    ("runs", "checkpoints"): "draw_file",
    ("runs", "inputs"): "model_choice request",
    ("runs", "config"): "resume",
    ("studies", "simulation"): "recipe truth",
}
_RENAMED = {
    "settings": "core.validation",
    "pilot.search": "inference.search.starts",
    "problems.base": "core.problem",
    "pilot.regression": "inference.regression.pilot",
    "exact.regression": "inference.regression.density",
    "problems.regression": "inference.regression.problem",
    "pilot.general": "inference.equation.pilot",
    "exact.general": "inference.equation.density",
    "problems.general": "inference.equation.problem",
    "pilot.logit": "inference.classification.pilot",
    "exact.logit": "inference.classification.density",
    "problems.classification": "inference.classification.problem",
    "runs.checkpoints": "checkpoints.state_file",
    "studies.simulation": "simulation.tables",
}
MODULES = {
    _PACKAGE + f"{old}.{name}".strip("."): _PACKAGE + f"{new}.{name}".strip(".")
    for (old, new), names in _MOVED.items()
    for name in names.split()
} | {_PACKAGE + old: _PACKAGE + new for old, new in _RENAMED.items()}
_PACKAGES = {_PACKAGE + name for name in ("data", "pilot", "problems")}


def current_target(target: Any) -> Any:
    """The path that a class has now. Anything but an old path comes back as it is."""
    module, _, name = str(target).rpartition(".")
    return f"{MODULES[module]}.{name}" if module in MODULES else target


def with_current_targets(config: dict[str, Any]) -> dict[str, Any]:
    """The config with each group's `_target_` under its current path."""
    return config | {
        group: node | {"_target_": current_target(node["_target_"])}
        for group, node in config.items()
        if isinstance(node, dict) and "_target_" in node
    }


class OldPaths(MetaPathFinder, Loader):
    """Serves an old path with a module that forwards to the new one. It answers for this package's names only."""

    @classmethod
    def install(cls) -> None:
        sys.meta_path.append(cls())

    def find_spec(self, fullname: str, path: Any = None, target: Any = None) -> ModuleSpec | None:
        known = fullname in MODULES or fullname in _PACKAGES
        return ModuleSpec(fullname, self, is_package=fullname in _PACKAGES) if known else None

    def exec_module(self, module: ModuleType) -> None:
        if module.__name__ in MODULES:
            new = importlib.import_module(MODULES[module.__name__])
            vars(module).update({name: value for name, value in vars(new).items() if not name.startswith("__")})
