"""`draws.nc`: one (chain, draw) variable for each quantity, in the `posterior` group that ArviZ reads."""

from collections.abc import Iterable, Sequence
from pathlib import Path

import numpy as np
import xarray as xr

from efi_lightning.core.wording import printable
from efi_lightning.results.law import Draws

_DIMENSIONS = ("chain", "draw")
_RESERVED = {*_DIMENSIONS, "", "."}


def write_draws(draws: Draws, path: Path) -> None:
    variables = {
        variable: (_DIMENSIONS, draws[name], {"long_name": printable(name)})
        for name, variable in _variable_names(draws).items()
    }
    shape = next(iter(draws.values())).shape
    coordinates = {dimension: np.arange(size) for dimension, size in zip(_DIMENSIONS, shape, strict=True)}
    dataset = xr.Dataset(variables, coordinates, {"inference_library": "efi-lightning"})
    dataset.to_netcdf(path, group="posterior", engine="h5netcdf")


def read_draws(names: Sequence[str], path: Path) -> dict[str, np.ndarray]:
    dataset = xr.load_dataset(path, group="posterior", engine="h5netcdf")
    return {
        name: dataset[variable].transpose(*_DIMENSIONS).to_numpy().astype(np.float64)
        for name, variable in _variable_names(names).items()
    }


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
