"""Reading a run folder back, without running anything from it."""

import json
import math
import zipfile
from dataclasses import fields
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
import yaml

from efi_lightning.core.errors import InputError
from efi_lightning.core.files import FORMAT_VERSION
from efi_lightning.results import assembly, effects, simulated
from efi_lightning.results.arrays import read_law
from efi_lightning.results.caution import warn
from efi_lightning.results.curve import Curve
from efi_lightning.results.findings import Findings
from efi_lightning.results.fingerprint import Fingerprint
from efi_lightning.results.fit import Fit
from efi_lightning.results.netcdf import read_draws
from efi_lightning.results.provenance import Provenance
from efi_lightning.results.saving import CHECKPOINTS, PLAIN_FIELDS, RECORD, config_text, save, write_results

if TYPE_CHECKING:
    from efi_lightning.models.base import Model

__all__ = ["config_text", "load", "save", "write_results"]

_DAMAGE = (OSError, EOFError, ValueError, LookupError, TypeError, AttributeError, RecursionError)


def load(folder: str | Path, model: "Model | None" = None) -> Fit:
    """Open a run folder. To predict with a model of your own, pass it as `model`."""
    folder = Path(folder).expanduser()
    if not folder.is_dir():
        raise InputError(f"There is no run folder at '{folder}'.")
    if not (folder / RECORD).is_file():
        if (folder / CHECKPOINTS).is_dir():
            raise InputError(f"The run in '{folder}' has not finished. Continue it with efi fit resume=FOLDER.")
        raise InputError(f"'{folder}' is not a run folder: it has no {RECORD}.")
    try:
        return _read_files(folder, model)
    except InputError:
        raise
    except (*_DAMAGE, yaml.YAMLError, zipfile.BadZipFile) as error:
        raise InputError(f"The run in '{folder}' is damaged ({type(error).__name__}: {error}).") from error


def _read_files(folder: Path, model: "Model | None") -> Fit:
    record = json.loads((folder / RECORD).read_text(encoding="utf-8"))
    if record["format_version"] != FORMAT_VERSION:
        raise InputError(
            f"The run in '{folder}' has format version {record['format_version']!r}, and this version of "
            f"EFI Lightning reads version {FORMAT_VERSION}. Upgrade EFI Lightning to open it."
        )
    if record["trusted"] is not (not record["reasons"]):
        raise ValueError(f"'trusted' and 'reasons' disagree in {RECORD}")
    state = json.loads((folder / "state.json").read_text(encoding="utf-8"))
    config = yaml.safe_load((folder / "config.yaml").read_text(encoding="utf-8"))
    if not (0 < config["level"] < 1 and isinstance(config["model"], dict)):
        raise ValueError("config.yaml has no valid level and model")
    curve = state["curve"]
    stored = read_draws([*record["parameters"], *record["derived"]], folder / "draws.nc")
    draws = {name: stored[name] for name in record["parameters"]}
    fit = Fit(
        **{name: record[name] for name in PLAIN_FIELDS},
        parameters=tuple(record["parameters"]),
        tests={name: math.nan if p_value is None else p_value for name, p_value in record["tests"].items()},
        provenance=Provenance(
            **{field.name: record[field.name] for field in fields(Provenance) if field.name in record}
        ),
        config=config,
        law=read_law(draws, state.get("unlisted"), config.get("derive"), folder / "law.npz"),
        residual_table=_optional_table(folder / "residuals.parquet"),
        renumbered=state.get("renumbered", False),
        encoding=state["encoding"],
        noise=None if state["noise"] is None else np.array(state["noise"], dtype=float),
        inverse=simulated.read_inverse(folder),
        curve=curve and Curve.from_json(curve),
        fingerprint=state["fingerprint"] and Fingerprint(**state["fingerprint"]),
        imputed=state["imputed"] and pd.DataFrame(**state["imputed"]),
        frame=_optional_table(folder / "rows.parquet"),
        model=model,
        loaded_from=folder.resolve(),
    )
    if state.get("findings") is not None:
        fit.findings = Findings.from_json(state["findings"])
    current = "term_tests" in (state.get("findings") or {})
    if not current:
        assembly.recover(fit)
    if state.get("effects"):
        table, left_out = state["effects"]
        # Earlier releases averaged over rows and not trials, and set the random effects to 0.
        if current or not (fit.encoder.optional or (fit.frame is not None and not fit.settings.own_model)):
            saved = pd.DataFrame(**table).rename_axis("effect")
            fit.known_effects = saved.reindex(columns=effects.COLUMNS, fill_value=False), left_out
    return fit


def _optional_table(path: Path) -> pd.DataFrame | None:
    """A table that a run can do without."""
    try:
        return pd.read_parquet(path) if path.is_file() else None
    except _DAMAGE as error:
        warn(f"'{path}' is damaged ({type(error).__name__}), so the run is loaded without it.")
        return None
