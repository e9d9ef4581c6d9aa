"""One list of small fits that covers every model and every kind of formula, for tests that must hold for them all.

Each module here adds its own in `EXAMPLES`, so a new model joins those tests with no edit to them.
"""

import importlib
import pkgutil
import warnings
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

import efi_lightning as efi


@dataclass
class Example:
    """`make(rng)` gives a well-specified table. `methods` are those that can fit it."""

    name: str
    formula: str
    make: Callable
    settings: dict = field(default_factory=dict)
    methods: tuple = ("efi", "exact")

    @property
    def table(self):
        return self.make(np.random.default_rng(0))

    def fit(self, **settings):
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "This fit is not trusted")
            return efi.fit(self.formula, self.table, **{"quiet": True, **self.settings, **settings})

    def __str__(self):
        return self.name


def examples():
    modules = [importlib.import_module(f"{__name__}.{found.name}") for found in pkgutil.iter_modules(__path__)]
    found = [example for module in modules for example in module.EXAMPLES]
    assert len({example.name for example in found}) == len(found), "Tests keep their fits by the example's name."
    return found
