"""The model and the design of a fit, which a loaded run must make again."""

import pandas as pd

from efi_lightning.config.components import build
from efi_lightning.core.design import Design
from efi_lightning.core.errors import InputError
from efi_lightning.core.wording import printable
from efi_lightning.formulas.prepare import Prepared, prepare
from efi_lightning.models.base import Model
from efi_lightning.models.forms import adapted
from efi_lightning.results.record import FitRecord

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
    return given
