"""`law.npz`: the draws that `draws.nc` has no place for. These are the edge's, and the unlisted vectors'."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from efi_lightning.core.outcome import Unlisted
from efi_lightning.results.law import Draws, Law


def write_arrays(law: Law, path: Path) -> dict[str, list[str]] | None:
    """Returns the labels of each unlisted vector, or None if the law needs no such file."""
    arrays: dict[str, Any] = {f"unlisted_{place}": vector.draws for place, vector in enumerate(law.unlisted.values())}
    if law.far is not None and law.at_edge.any():
        arrays["at_edge"] = law.at_edge
        for key, draws in (("near", law.near), ("far", law.far)):
            arrays[key] = np.stack([values.ravel()[law.at_edge] for values in draws.values()])
    if not arrays:
        return None
    np.savez(path, **arrays)
    return {name: list(vector.labels) for name, vector in law.unlisted.items()}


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

        unlisted = {
            name: Unlisted(arrays[f"unlisted_{place}"], tuple(labels[name])) for place, name in enumerate(labels)
        }
        near, far = (stage("near"), stage("far")) if "at_edge" in arrays else (draws, None)
    return Law(near, far, unlisted, derive)
