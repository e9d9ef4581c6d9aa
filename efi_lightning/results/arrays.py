"""`law.npz`: what `draws.nc` has no place for. These are the edge's draws, the unlisted vectors, and a closed form."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from efi_lightning.core.outcome import Unlisted
from efi_lightning.results.closed_form import ClosedForm
from efi_lightning.results.law import Draws, Law


def write_arrays(law: Law, path: Path) -> dict[str, list[str]] | None:
    """Returns the labels of each unlisted vector, or None if the law needs no such file."""
    arrays: dict[str, Any] = {
        f"unlisted_{place}": _distinct(vector.draws) for place, vector in enumerate(law.unlisted.values())
    }
    if law.far is not None and law.at_edge.any():
        arrays["at_edge"] = law.at_edge
        for key, draws in (("near", law.near), ("far", law.far)):
            arrays[key] = np.stack([values.ravel()[law.at_edge] for values in draws.values()])
    if (form := law.closed_form) is not None:
        places = [list(law.near).index(name) for name in form.names]
        arrays |= {"coefficients": places, "centre": form.centre, "root": form.root, "freedom": form.freedom}
    if not arrays:
        return None
    np.savez(path, **arrays)
    return {name: list(vector.labels) for name, vector in law.unlisted.items()}


def _distinct(draws: np.ndarray) -> np.ndarray:
    """A vector that is the same in every draw is kept once."""
    return draws[:1, :1] if draws.size and (draws == draws[:1, :1]).all() else draws


def _repeated(draws: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    return np.broadcast_to(draws, (*shape, draws.shape[-1])) if draws.shape[:2] == (1, 1) else draws


def read_law(
    draws: Draws, labels: Mapping[str, Sequence[str]] | None, derive: Mapping[str, str] | None, path: Path
) -> Law:
    """From the parameters' draws as they are reported, and what `write_arrays` returned."""
    if labels is None:
        return Law(draws, derive=derive)
    with path.open("rb") as file, np.load(file, allow_pickle=False) as arrays:

        def stage(key: str) -> Draws:
            values = np.stack(list(draws.values()))
            values.reshape(len(values), -1)[:, arrays["at_edge"]] = arrays[key]
            return dict(zip(draws, values, strict=True))

        shape = next(iter(draws.values())).shape
        unlisted = {
            name: Unlisted(_repeated(arrays[f"unlisted_{place}"], shape), tuple(labels[name]))
            for place, name in enumerate(labels)
        }
        near, far = (stage("near"), stage("far")) if "at_edge" in arrays else (draws, None)
        form = None
        if "root" in arrays:
            names = tuple(list(draws)[place] for place in arrays["coefficients"])
            form = ClosedForm(names, arrays["centre"], arrays["root"], float(arrays["freedom"]))
    return Law(near, far, unlisted, derive, form)
