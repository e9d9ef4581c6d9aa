"""The work of `efi.study`."""

from collections.abc import Mapping
from typing import Any

from efi_lightning.config.parts import objects_of, with_objects
from efi_lightning.inputs.request import unchecked
from efi_lightning.results.fit import Fit
from efi_lightning.runs.folder import folder_of
from efi_lightning.studies.request import configure
from efi_lightning.studies.run import run_study
from efi_lightning.studies.study import Study


def study_from_python(formula: Any, data: Any, run: Any, settings: Mapping[str, Any]) -> Study:
    if run is None and isinstance(formula, Fit):
        formula, run = None, formula
    fit, settings = run if isinstance(run, Fit) else None, dict(settings)
    if fit is None and run is not None:
        settings["run"] = run
    if fit is not None and fit.model is not None and fit.settings.own_model:
        settings.setdefault("model", fit.model)
    if fit is not None and fit.loaded_from is None:
        settings.setdefault("trust", True)  # Its config is the user's own, and has never been a file.
    given, keys, frame, model = unchecked(formula, data, settings, "study")
    config = with_objects(configure(given, keys, None if fit is None else fit.config), objects_of(given))
    return run_study(config, folder_of(config), resume=config["resume"] is not None, frame=frame, model=model, fit=fit)
