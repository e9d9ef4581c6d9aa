"""The model and the design of a fit, which a loaded run must make again, and what is built on them."""

from functools import partial

import numpy as np
import pandas as pd

from efi_lightning.config.components import build
from efi_lightning.core.design import Design
from efi_lightning.core.errors import InputError
from efi_lightning.core.wording import printable
from efi_lightning.formulas.prepare import Prepared, prepare
from efi_lightning.models.base import Model
from efi_lightning.models.forms import adapted
from efi_lightning.results import simulated
from efi_lightning.results.likelihood_ratio import LikelihoodRatio
from efi_lightning.results.record import FitRecord
from efi_lightning.results.significance import Tester

_MOST_REFITTED = 200_000  # rows
_READ_AGAIN = ("missing", "text", "case")  # the other options describe a file, and a run's rows are parsed already


def rows_of(fit: FitRecord, questions: str) -> pd.DataFrame:
    """The used rows, for questions that cannot do without them."""
    if fit.frame is None or not fit.law.usable:
        raise InputError(f"{questions} need finite draws and the run's rows.parquet, and this run lacks one of them.")
    return fit.frame


def prepared_again(fit: FitRecord, questions: str) -> Prepared:
    """The design of the used rows, with their responses."""
    settings = fit.settings
    options = {key: value for key, value in (settings.read or {}).items() if key in _READ_AGAIN} | {"footer": "keep"}
    given = {"weights": settings.weights, "frequencies": settings.frequencies}
    return prepare(
        settings.formula, rows_of(fit, questions), fit.encoder.reading, options, fixed=settings.fixed, **given
    )


def tester_of(fit: FitRecord) -> Tester:
    if fit.known_tester is None:
        fit.known_tester = Tester(fit.law, partial(_likelihood_ratio, fit))
        # A learnt inverse has seen no tables from so far out in the tails.
        fit.known_tester.extrapolates = fit.method != "simulation"
    return fit.known_tester


def _likelihood_ratio(fit: FitRecord) -> LikelihoodRatio | None:
    """Not for a model of the user's own, whose answers would then depend on whether it was loaded with the run."""
    if fit.settings.own_model or fit.settings.bounds or fit.law.unlisted or fit.provenance.rows_used > _MOST_REFITTED:
        return None
    try:
        design = prepared_again(fit, "Likelihood ratios").design
        return LikelihoodRatio.of(served_model(fit, None, design), design, fit.law, fit.found.statistics)
    except (InputError, np.linalg.LinAlgError):
        return None


def served_model(fit: FitRecord, given: Model | None, design: Design) -> Model:
    """The model that predicts for these rows, once it is known to be the one that was fitted."""
    model = model_of(fit, given)
    if fit.fingerprint is not None and (given is not None or fit.loaded_from is not None):
        fit.fingerprint.check(model, design, fit.encoder, fit.law)
    return adapted(model, design)


def model_of(fit: FitRecord, given: Model | None = None) -> Model:
    """Only a built-in model is made from the config, so that a run cannot name code to run."""
    if given is None and fit.loaded_from is None and fit.model is not None:
        return fit.model
    node, given = fit.settings.model, fit.model if given is None else given
    if not fit.settings.own_model:
        built = build(dict(node), "model")
        if given is not None and not (type(given) is type(built) and (given == built or vars(given) == vars(built))):
            raise InputError(f"This run was fitted with the built-in model {built!r}. Leave out model=.")
        return built
    if given is None:
        name = node.get("file") or node.get("object") or node.get("_target_")
        raise InputError(
            f"This run was fitted with your own model ({printable(name)}), and "
            "a saved run never runs code by itself. Name the model again: efi.load(folder, model=YourModel()) in "
            "Python, or model=FILE.py:Class on the command line, or say trust=true."
        )
    if isinstance(given, str | type):
        raise InputError("model must be an instance of your model, as in model=YourModel().")
    if fit.method == "simulation":
        return simulated.simulator_of(fit, given, None if fit.frame is None else prepared_again(fit, "Checks").design)
    return given
