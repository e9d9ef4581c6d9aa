"""What only a fit by simulation has: its measured coverage, and an inverse that answers for other tables."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any, TypeVar
from weakref import WeakKeyDictionary

import numpy as np
import pandas as pd

from efi_lightning.config.components import build
from efi_lightning.core.design import Design
from efi_lightning.core.errors import InputError
from efi_lightning.core.outcome import Outcome
from efi_lightning.core.wording import MISSING, printable
from efi_lightning.formulas.prepare import Prepared, prepare
from efi_lightning.models.base import Model
from efi_lightning.models.forms import adapted
from efi_lightning.results.caution import warn
from efi_lightning.results.findings import Findings
from efi_lightning.results.law import Law
from efi_lightning.results.provenance import Provenance
from efi_lightning.results.record import FitRecord
from efi_lightning.simulators import verdict
from efi_lightning.simulators.generated import as_simulator
from efi_lightning.simulators.learnt import LearntInverse
from efi_lightning.simulators.program import Program
from efi_lightning.simulators.simulator import Simulator
from efi_lightning.simulators.source import layout_of
from efi_lightning.simulators.trial import probe

Kind = TypeVar("Kind", bound=FitRecord)

FILE = "inverse.npz"
_REFIT = "This is a refit. Its coverage was measured round the table that was fitted first."
_BUILT: WeakKeyDictionary[FitRecord, LearntInverse] = WeakKeyDictionary()  # so that many refits build it once


def write_inverse(fit: FitRecord, folder: Path) -> None:
    if fit.inverse:
        np.savez(folder / FILE, **fit.inverse)  # type: ignore[arg-type]


def read_inverse(folder: Path) -> dict[str, np.ndarray]:
    if not (folder / FILE).is_file():
        return {}
    with (folder / FILE).open("rb") as file, np.load(file, allow_pickle=False) as arrays:
        return dict(arrays)


def coverage(fit: FitRecord) -> pd.DataFrame:
    _require_simulation(fit, "fit.coverage", "efi.study(run=fit) measures the coverage of any fit.")
    columns = fit.details["coverage"]
    return pd.DataFrame(columns).astype({key: float for key in columns if key.startswith("at_")}).set_index("parameter")


def coverage_cells(fit: FitRecord) -> tuple[list[str], list[list[str]]]:
    """A header and rows, for the terminal and the report."""

    def share(value: float) -> str:
        return MISSING if np.isnan(value) else f"{value:.1%}"

    shares = coverage(fit)[["coverage", "coverage_se", "at_lower", "at_estimate", "at_upper"]]
    rows = [[printable(name), *map(share, values)] for name, *values in shares.itertuples()]
    return ["95% interval of", "coverage", "± se", "at lower end", "at estimate", "at upper end"], rows


def method_words(fit: FitRecord) -> str:
    found = coverage(fit)["coverage"]
    return (
        f"We obtained {fit.law.size:,} independent draws by inverting an equation for a neural estimate of the "
        f"parameters, learnt and checked on {fit.details['simulations']:,} simulated tables. On fresh tables, "
        f"made at the estimate and towards the ends of the 95% intervals, their coverage was {found.min():.1%}"
        + (f" to {found.max():.1%}." if len(found) > 1 else ".")
    )


def simulator_of(fit: FitRecord, model: Model, design: Design | None) -> Model:
    """The model as the fit used it. With the fitted `design`, it is checked to be the one that was fitted."""
    model = as_simulator(model)
    if design is None or not isinstance(model, Simulator):
        return model
    if model.title != fit.details["simulator"]:
        raise InputError(
            f"This run was fitted with the model {printable(fit.details['simulator'])}, not {model.title}."
        )
    if (names := model.names(design)) != fit.parameters:
        raise InputError(f"This run has the parameters {list(fit.parameters)}, but the model given has {list(names)}.")
    if "probe/table" in fit.inverse:
        made = probe(Program(model, design), fit.inverse["probe/theta"])
        # Only a warning, since another machine's rounding can change a chaotic simulator's table too.
        if not np.allclose(made, fit.inverse["probe/table"], rtol=1e-6, atol=0, equal_nan=True):
            warn(
                f"{model.title} no longer makes the table that it made from the same seed. If it was edited, fit again."
            )
    return model


def refit(fit: Kind, data: Any, read: Mapping[str, Any] | None, model: Model | None) -> tuple[Kind, int]:
    """Another table's fit before its quantities are judged, and how many of its warnings are about reading it."""
    _require_simulation(fit, "refit", "Call efi.fit on the new table.")
    settings, learnt = fit.settings, learnt_of(fit)
    given = {key: getattr(settings, key) for key in ("weights", "subset", "fixed")}
    prepared = prepare(settings.formula, data, fit.encoder.reading, read, **given)
    layout, before = layout_of(prepared.design[0]), learnt.layout
    if layout.y.shape != before.y.shape:
        raise InputError(
            f"refit needs a table of the same design, with {len(before.y):,} rows that can be used, and this one has "
            f"{len(layout.y):,}. Call efi.fit on it."
        )
    same = layout.x.shape == before.x.shape and np.allclose(layout.x, before.x, rtol=1e-9, atol=0)
    if not (
        same
        and np.array_equal(layout.groups, before.groups)
        and list(prepared.design[0].levels) == list(fit.encoder.levels)
    ):
        raise InputError(
            "refit needs the same predictors, groups and classes, in the same order. Call efi.fit instead."
        )
    served = model and adapted(model, prepared.design)
    outcome = verdict.refitted(learnt, served, prepared.design, fit.law.size, fit.config["seed"])
    return _with_outcome(fit, outcome, prepared, model), len(prepared.warnings)


def needs_model(fit: FitRecord) -> bool:
    """Whether a refit must run the model, as it must for a simulator's own `summaries`."""
    return fit.method == verdict.METHOD and (not fit.settings.own_model or fit.details["summaries"] > 0)


def _with_outcome(fit: Kind, outcome: Outcome, prepared: Prepared, model: Model | None) -> Kind:
    """A new record, which takes nothing from the first fit that depends on its responses."""
    found = fit.found
    return type(fit)(
        parameters=fit.parameters,
        method=fit.method,
        reasons=[*outcome.reasons, *fit.details["inverse_reasons"]],
        warnings=[*prepared.warnings, *outcome.warnings, *fit.details["inverse_warnings"]],
        notices=[*prepared.notices, _REFIT],
        sampling_seconds=0.0,
        details=fit.details,
        config=fit.config | {"data": None, "simulate": None, "means": None},
        provenance=Provenance.of(prepared, None),
        frame=prepared.frame,
        law=Law.of(outcome, fit.settings.derive),
        encoding=fit.encoding,
        findings=Findings(found.terms, found.ratios, {}, [], found.references, found.limits, found.untested),
        inverse=fit.inverse,
        model=model,
    )


def learnt_of(fit: FitRecord) -> LearntInverse:
    if not fit.inverse:
        raise InputError(f"refit needs the run's {FILE}, which is missing.")
    names = tuple(fit.details["coverage"]["parameter"])
    try:
        if fit not in _BUILT:
            _BUILT[fit] = LearntInverse.from_arrays(fit.inverse, build(fit.config["estimator"], "estimator"), names)
        return _BUILT[fit]
    except (LookupError, RuntimeError, TypeError) as error:
        raise InputError(
            f"The run's {FILE} is damaged, or is not that of its config ({type(error).__name__})."
        ) from error


def _require_simulation(fit: FitRecord, question: str, instead: str) -> None:
    if fit.method != verdict.METHOD:
        raise InputError(
            f"{question} belongs to method=simulation, and this fit is by {printable(fit.method)}. {instead}"
        )
