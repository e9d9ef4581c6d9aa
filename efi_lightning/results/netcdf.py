"""`draws.nc`: one (chain, draw) variable for each quantity, in the `posterior` group that ArviZ reads."""

import io
from collections.abc import Iterable, Sequence
from pathlib import Path

import h5netcdf
import h5py
import numpy as np

from efi_lightning.core.wording import printable
from efi_lightning.results.law import Draws

_DIMENSIONS = ("chain", "draw")
_RESERVED = {*_DIMENSIONS, "", "."}


def write_draws(draws: Draws, path: Path) -> None:
    # Through xarray, which adds the coordinates last, a thousand variables would take ten times as long.
    # The file is made in memory, because HDF5 crashes the process when a write to its own file fails.
    content = io.BytesIO()
    with h5netcdf.File(content, "w") as file:
        group = file.create_group("posterior")
        group.attrs["inference_library"] = "efi-lightning"
        for dimension, size in zip(_DIMENSIONS, next(iter(draws.values())).shape, strict=True):
            group.dimensions[dimension] = size
            group.create_variable(dimension, (dimension,), data=np.arange(size))
        for name, variable in _variable_names(draws).items():
            group.create_variable(variable, _DIMENSIONS, data=draws[name]).attrs["long_name"] = printable(name)
    path.write_bytes(content.getbuffer())


def read_draws(names: Sequence[str], path: Path) -> dict[str, np.ndarray]:
    with h5py.File(path, "r") as file:
        group = file["posterior"]
        return {name: group[variable][()].astype(np.float64) for name, variable in _variable_names(names).items()}


def _variable_names(names: Iterable[str]) -> dict[str, str]:
    """Each name itself where netCDF allows it. Otherwise `/` becomes `_`, and `_` is added until the name is free."""
    variables = {name: printable(name).replace("/", "_") for name in names}
    taken = _RESERVED | set(variables)
    for name, variable in variables.items():
        if variable != name or name in _RESERVED:
            while variable in taken:
                variable += "_"
            taken.add(variable)
            variables[name] = variable
    return variables
