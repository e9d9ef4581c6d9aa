"""`efi.fit`, `efi.study` and `efi.load`."""

import signal
import warnings
from pathlib import Path
from typing import TYPE_CHECKING, Any, NoReturn

from efi_lightning.core.signals import Interrupted
from efi_lightning.runs.isolation import isolated

if TYPE_CHECKING:
    import pandas as pd

    from efi_lightning.models.base import Model
    from efi_lightning.results.fit import Fit
    from efi_lightning.studies.study import Study


def _pass_on(stop: Interrupted) -> NoReturn:
    # The signal was meant for the caller, whose handlers are back in place: Ctrl-C becomes KeyboardInterrupt.
    if callable(signal.getsignal(stop.signal)):
        signal.raise_signal(stop.signal)
    raise stop


def fit(formula: str | None = None, data: "pd.DataFrame | str | Path | None" = None, **settings: Any) -> "Fit":
    """Fit a model to a table.

    Nothing is written unless `output` or `resume` names a run folder. A fit that is not trusted is returned with a
    warning, and its `reasons` say why.

    Args:
        formula: Such as `"cured ~ dose + age"`.
        data: A pandas, Polars or Arrow frame, or the path of a table.
        settings: The keys of the command line: `model`, `start`, `derive`, `method`, `ess`, `seed`, `level` and so on.
            A group's options are dotted keys, `**{"model.df": 5}`, or a dict, `model={"name": "robust", "df": 5}`.
            `model` may also be a subclass of `Model`, an instance of one, or a `torch.nn.Module` for `net(...)`.

    Raises:
        InputError: The table, the formula, the model or a setting is refused.
    """
    try:
        with isolated():
            from efi_lightning.inputs.request import from_python
            from efi_lightning.runs.folder import folder_of
            from efi_lightning.runs.run import run

            config, frame, model = from_python(formula, data, settings)
            result = run(config, folder_of(config), resume=config["resume"] is not None, frame=frame, model=model)
    except Interrupted as interrupted:
        stop = interrupted
    else:
        if not result.trusted:
            from efi_lightning.core.wording import printable

            warnings.warn(printable(f"This fit is not trusted. {' '.join(result.reasons)}"), stacklevel=2)
        return result
    _pass_on(stop)


def study(
    formula: str | None = None,
    data: "pd.DataFrame | str | Path | None" = None,
    *,
    run: "Fit | str | Path | None" = None,
    **settings: Any,
) -> "Study":
    """Simulate tables from known parameters, fit each, and measure how often the intervals cover.

    Nothing is written unless `output` or `resume` names a folder.

    Args:
        formula, data: A design of your own. Its predictors are kept, and its responses are simulated from `truth`.
        run: A fit, or its folder, whose estimates and rows stand for `truth`, `formula` and `data`.
        settings: `experiment`, `truth`, `replicates`, `baselines`, and the keywords of `fit`.

    Raises:
        InputError: The table, the formula, the model or a setting is refused.
    """
    try:
        with isolated():
            from efi_lightning.studies.call import study_from_python

            return study_from_python(formula, data, run, settings)
    except Interrupted as interrupted:
        stop = interrupted
    _pass_on(stop)


def load(folder: str | Path, model: "Model | type[Model] | str | None" = None) -> "Fit":
    """Open a run folder. Nothing in it is run.

    Args:
        folder: Written by `efi fit`, by `output=` or by `Fit.save`.
        model: To predict with a model of your own, name it again: an instance, its class, or `"FILE.py:Class"`.
    """
    from efi_lightning.results import storage

    if model is None:
        return storage.load(folder)
    from efi_lightning.inputs import model_choice

    return storage.load(
        folder, model_choice.from_file(model) if isinstance(model, str) else model_choice.from_object(model)
    )
