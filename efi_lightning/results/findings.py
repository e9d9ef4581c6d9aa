"""What the model says about a fit, asked once while the data are at hand, so that a saved run needs neither."""

import re
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import pandas as pd

from efi_lightning.core.design import Design, Equation
from efi_lightning.core.pictures import Picture, Series
from efi_lightning.models.base import Model
from efi_lightning.results.curve import Curve
from efi_lightning.results.scatter import Scatter

_SPREAD = re.compile(r"(.*:)?(sigma(\[.*\])?|shape|precision)|zero|cut\[.*\]")
_GROUP_SPREAD = re.compile(r"sd_(.+__.+|(.*:)?s\(.+)")
_SCALE = re.compile(r"(.*:)?(sigma(\[.*\]|:.*)?|shape|precision)|sd_.+")


@dataclass
class MeanTables:
    """The answer to the `means` setting: two tables in pandas' `split` form, and what the means are means of."""

    means: dict[str, Any]
    contrasts: dict[str, Any] | None
    description: str

    def tables(self) -> dict[str, pd.DataFrame]:
        both = (("means", "mean", self.means), ("contrasts", "contrast", self.contrasts))
        return {name: pd.DataFrame(**table).rename_axis(index) for name, index, table in both if table}


@dataclass
class Findings:
    """Plain values. The first four are the answers of the model's hooks of those names.

    Attributes:
        references: Each factor's reference level.
        limits: The ends of a parameter's range that could be its true value, such as 0 for a random effect's sd.
        untested: The parameters for which a test against zero means nothing.
        scatter: What the residual plots show.
        term_tests: The rows of the table of type II, by term.
        interaction: What the interaction plot shows.
        curves: For each smooth term, the unlisted vectors that are its wiggles.
    """

    terms: dict[str, list[str]] = field(default_factory=dict)
    ratios: dict[str, dict[str, str]] = field(default_factory=dict)
    statistics: dict[str, float] = field(default_factory=dict)
    pictures: list[Picture] = field(default_factory=list)
    references: dict[str, str] = field(default_factory=dict)
    limits: dict[str, list[float]] = field(default_factory=dict)
    untested: list[str] = field(default_factory=list)
    scatter: Scatter | None = None
    term_tests: dict[str, Sequence[Any]] | None = None
    means: MeanTables | None = None
    interaction: Curve | None = None
    curves: dict[str, list[str]] = field(default_factory=dict)

    @classmethod
    def from_json(cls, saved: Mapping[str, Any]) -> "Findings":
        pictures = [
            Picture(**picture | {"series": [Series(**series) for series in picture["series"]]})
            for picture in saved["pictures"]
        ]
        records = {
            "pictures": pictures,
            "scatter": saved["scatter"] and Scatter(**saved["scatter"]),
            "means": saved.get("means") and MeanTables(**saved["means"]),
            "interaction": saved.get("interaction") and Curve.from_json(saved["interaction"]),
        }
        return cls(**{**saved, **records})


def is_scale(name: str) -> bool:
    """Whether a parameter sets the spread of some noise, and with it that of the coefficients."""
    return _SCALE.fullmatch(name) is not None


def limits(
    names: tuple[str, ...], model: Model, design: Design, bounds: Mapping[str, Any] | None
) -> dict[str, list[float]]:
    found = {name: [0.0] for name in names if _GROUP_SPREAD.fullmatch(name)}
    for name, constraint in getattr(model.bind(design), "parameters", {}).items():
        ends = [float(getattr(constraint, end)) for end in ("lower_bound", "upper_bound") if hasattr(constraint, end)]
        if ends and not _SPREAD.fullmatch(name):
            found[name] = ends
    if design[0].error is not None and "sigma" in names:
        found["sigma"] = [0.0]  # the known errors may be all that there is
    if design[0].correlation is not None and not design[0].correlation.whole_steps and "ar1" in names:
        found["ar1"] = [0.0]
    for name, given in (bounds or {}).items():
        found[name] = [*found.get(name, ()), *(end for end in given if end is not None)]
    return found


def curves(data: Equation, vectors: Collection[str]) -> dict[str, list[str]]:
    """Where each class has a predictor, each has a curve of the term."""
    found: dict[str, list[str]] = {}
    for prefix, own in (("", data), *((f"{name}:", own) for name, own in data.submodels.items())):
        for smooth in own.smooths:
            names = [prefix + smooth.name, *(f"{level}:{smooth.name}" for level in own.levels)]
            found.setdefault(prefix + smooth.term, []).extend(name for name in names if name in vectors)
    return found


def untested(names: tuple[str, ...], terms: Mapping[str, list[str]], ends: Mapping[str, list[float]]) -> list[str]:
    """Scales and cut points, and parameters whose range ends at zero."""
    columns = {name for columns in terms.values() for name in columns}
    return [name for name in names if (name not in columns and _SPREAD.fullmatch(name)) or 0 in ends.get(name, ())]
