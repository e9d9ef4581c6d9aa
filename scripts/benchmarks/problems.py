"""The four tables, the arguments that fit them, and their references."""

import inspect
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd

from tests.references import cases, nist, own_models
from tests.references.compare import limits


@dataclass
class Problem:
    """`reference` holds the limits and median, (3, parameter), in the order of `parameters`."""

    name: str
    table: pd.DataFrame
    arguments: list[str]
    parameters: list[str]
    reference: np.ndarray
    start: list[float]


def make(name: str, gauss2: Path | None) -> Problem:
    rng = np.random.default_rng(0)
    if name == "gauss2":
        assert gauss2 is not None
        peaks = nist.load(gauss2.parent, gauss2.stem)
        start = ", ".join(f"{key}: {value}" for key, value in peaks.start.items())
        arguments = ["model=nonlinear", f"formula={peaks.formula}", f"start={{{start}}}"]
        reference = limits(nist.sample(peaks, 600))
        return Problem(name, peaks.table, arguments, [*peaks.start, "sigma"], reference, [*peaks.start.values()])
    if name == "weibull":
        case = cases.weibull(rng, rows=200)
        arguments = [f"model={inspect.getfile(own_models)}:Weibull", f"formula={case.formula}"]
        return Problem(name, case.table, arguments, ["a", "b", "shape"], case.reference(), [])
    case = cases.linear(rng, rows=500, columns=10) if name == "linear" else cases.logistic(rng)
    parameters = ["Intercept", *case.table.columns[:-1], *["sigma"] * (name == "linear")]
    return Problem(name, case.table, [f"model={name}", f"formula={case.formula}"], parameters, case.reference(), [])
