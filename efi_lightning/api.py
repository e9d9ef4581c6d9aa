"""`efi.fit`, `efi.study`, `efi.load` and `efi.from_trainer`."""

import signal
import warnings
from pathlib import Path
from typing import TYPE_CHECKING, Any, NoReturn

from efi_lightning.core.signals import Interrupted
from efi_lightning.runs.isolation import isolated

if TYPE_CHECKING:
    import pandas as pd
    from lightning import Trainer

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
            `sampler`, `schedule`, `prior`, `energy` and `inverse` may be classes or objects of your own, `callbacks` a
            list of Lightning's callbacks, and `logger` any of its loggers.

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
        return _with_warning(result)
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


def load(folder: str | Path, model: "Model | type[Model] | str | None" = None, trust: bool = False) -> "Fit":
    """Open a run folder. Nothing that it names is run, unless you say `trust=True`.

    Args:
        folder: Written by `efi fit`, by `output=` or by `Fit.save`.
        model: To predict with a model of your own, name it again: an instance, its class, `"FILE.py:Class"` or
            `"my_package.Class"`.
        trust: Import the model that the run names, in place of that.
    """
    from efi_lightning.results import storage

    if model is None and trust is not True:
        return storage.load(folder)
    from efi_lightning.inputs import model_choice

    if model is not None and not isinstance(model, str):
        return storage.load(folder, model_choice.from_object(model))
    saved = storage.load(folder).config["model"]
    own = model_choice.from_config(saved) if model is None else model_choice.named_again(model, saved, trust)
    return storage.load(folder, own)


def from_trainer(trainer: "Trainer") -> "Fit":
    """The `Fit` of the draws that your own Trainer has made, with the verdict that `method="efi"` would give them.

    Args:
        trainer: After `fit(module, datamodule)`, with an `EFIDataModule` and a `DrawCollector` among its callbacks.
    """
    with isolated():
        from efi_lightning.runs.own_trainer import fit_of

        return _with_warning(fit_of(trainer))


def _with_warning(result: "Fit") -> "Fit":
    if not result.trusted:
        from efi_lightning.core.wording import printable

        warnings.warn(printable(f"This fit is not trusted. {' '.join(result.reasons)}"), stacklevel=3)
    return result
