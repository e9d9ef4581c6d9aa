"""Writing a run folder, whole or not at all."""

import json
import math
import os
import re
import shutil
import warnings
from collections.abc import Mapping
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import torch
import yaml

from efi_lightning.core.errors import InputError
from efi_lightning.core.files import FORMAT_VERSION, scratch_folder, write_text
from efi_lightning.results import sheets, simulated
from efi_lightning.results.arrays import write_arrays
from efi_lightning.results.netcdf import write_draws
from efi_lightning.results.record import FitRecord
from efi_lightning.results.spreadsheet import write_csv

RECORD = "run.json"
CHECKPOINTS = "checkpoints"
_OPTIONAL_FILES = (
    "report.html",
    "rows.parquet",
    "residuals.parquet",
    "law.npz",
    simulated.FILE,
    *map("{}.csv".format, sheets.NAMES),
)
# The fields of a Fit that run.json holds as they are.
PLAIN_FIELDS = ("method", "reasons", "warnings", "notices", "sampling_seconds", "details")


def write_results(fit: FitRecord, folder: str | Path, report: bool = True) -> None:
    """Write a fit's files into an existing folder, and leave its checkpoints and other files alone."""
    try:
        with scratch_folder(Path(folder)) as scratch:
            _write_files(fit, scratch, report)
            _move_in(scratch, Path(folder))
    except OSError as error:
        cause = os.strerror(error.errno) if error.errno else error
        raise OSError(error.errno, f"Cannot write the results in '{folder}': {cause}.") from error


def save(fit: FitRecord, folder: str | Path, overwrite: bool = False) -> Path:
    """Write a whole run folder, checkpoints included. Nothing appears or changes until every file is ready."""
    folder = Path(folder).expanduser()
    try:
        exists = folder.exists()
        if exists and not folder.is_dir():
            raise InputError(f"Cannot save the run as '{folder}', which is a file.")
        if exists and not overwrite and any(folder.iterdir()):
            raise InputError(f"The folder '{folder}' is not empty. Choose another, or pass overwrite=True.")
        folder.parent.mkdir(parents=True, exist_ok=True)
        with scratch_folder(folder if exists else folder.parent) as scratch:
            _write_files(fit, scratch, report=True)
            _write_checkpoints(fit, scratch / CHECKPOINTS)
            if exists:
                _drop_checkpoints(folder)
                _move_in(scratch, folder)
            else:
                scratch.rename(folder)
    except OSError as error:
        raise InputError(f"Cannot save the run in '{folder}': {error.strerror or error}.") from error
    return folder


def config_text(config: Mapping[str, Any]) -> str:
    """The text of `config.yaml`."""
    return yaml.dump(_plain(config, keep_infinite=True), Dumper=_Dumper, sort_keys=False, allow_unicode=True, width=999)


class _Dumper(yaml.SafeDumper):
    """Quotes text such as `1e3`, which PyYAML would leave bare and OmegaConf would then read as a number."""


_Dumper.add_implicit_resolver("tag:yaml.org,2002:float", re.compile(r"[-+]?[\d_.]+[eE][-+]?\d+$"), "-+0123456789.")


def _write_files(fit: FitRecord, folder: Path, report: bool) -> None:
    for name, table in sheets.sheets(fit).items():
        write_csv(table, folder / f"{name}.csv", index=True)
    simulated.write_inverse(fit, folder)
    write_draws(fit.values, folder / "draws.nc")
    write_text(config_text(fit.config), folder / "config.yaml")
    if fit.frame is not None:
        _write_rows(fit.frame, folder / "rows.parquet")
    if fit.residual_table is not None:
        _write_residuals(fit.residual_table, folder / "residuals.parquet")
    if report:
        from efi_lightning.results.report import report_html

        try:
            page = report_html(fit)
        except Exception as error:  # The draws matter more than their picture.
            warnings.warn(f"report.html could not be drawn ({type(error).__name__}: {error}).", stacklevel=3)
        else:
            write_text(page, folder / "report.html")
    state = {
        "encoding": fit.encoding,
        "noise": fit.noise,
        "curve": fit.curve and asdict(fit.curve),
        "fingerprint": fit.fingerprint and asdict(fit.fingerprint),
        "imputed": None if fit.imputed is None else fit.imputed.to_dict("split"),
        "unlisted": write_arrays(fit.law, folder / "law.npz"),
        "renumbered": fit.renumbered,
    }
    # These may hold open ends, which Python's JSON keeps.
    answers = {
        "findings": fit.findings and asdict(fit.findings),
        "effects": fit.known_effects and (fit.known_effects[0].to_dict("split"), fit.known_effects[1]),
    }
    state = _plain(state) | _plain(answers, keep_infinite=True)
    write_text(json.dumps(state, ensure_ascii=False), folder / "state.json")
    record = {
        "format_version": FORMAT_VERSION,
        "trusted": fit.trusted,
        **{name: getattr(fit, name) for name in PLAIN_FIELDS},
        "parameters": fit.parameters,
        "derived": list(fit.values)[len(fit.parameters) :],
        "tests": fit.tests,
        "statistics": {} if fit.findings is None else fit.statistics,
        **asdict(fit.provenance),
    }
    write_text(json.dumps(_plain(record), indent=2, ensure_ascii=False) + "\n", folder / RECORD)


def _write_rows(frame: pd.DataFrame, path: Path) -> None:
    # A Parquet column has one type, and a DataFrame's column of objects may mix several.
    mixed = [name for name, column in frame.items() if pd.api.types.infer_dtype(column).startswith("mixed")]
    frame.astype(dict.fromkeys(mixed, "string")).to_parquet(path, index=False)


def _write_residuals(table: pd.DataFrame, path: Path) -> None:
    try:
        table.to_parquet(path, compression=None, use_dictionary=False)
    except (TypeError, ValueError, NotImplementedError):  # The rows' labels are of several types.
        table.set_axis(pd.Index(list(map(str, table.index)))).to_parquet(path)


def _write_checkpoints(fit: FitRecord, target: Path) -> None:
    if fit.checkpoint is not None:
        target.mkdir()
        torch.save(fit.checkpoint, target / "last.ckpt")
    elif fit.loaded_from is not None and (fit.loaded_from / CHECKPOINTS).is_dir():
        shutil.copytree(fit.loaded_from / CHECKPOINTS, target, symlinks=True)


def _drop_checkpoints(folder: Path) -> None:
    """An earlier run's state must not be resumed as this one's. Outside a run, the folder may be the user's own."""
    if (folder / RECORD).is_file() and (folder / CHECKPOINTS).is_dir():
        shutil.rmtree(folder / CHECKPOINTS)
    (folder / CHECKPOINTS / "last.ckpt").unlink(missing_ok=True)


def _move_in(scratch: Path, folder: Path) -> None:
    """Replace the folder's results. `run.json` goes first and comes last, so it never vouches for a mixture."""
    for name in (RECORD, *_OPTIONAL_FILES):
        (folder / name).unlink(missing_ok=True)
    for source in sorted(scratch.rglob("*"), key=lambda path: (path.name == RECORD, path)):
        target = folder / source.relative_to(scratch)
        if source.is_dir():
            target.mkdir(exist_ok=True)
        else:
            source.replace(target)


def _plain(value: Any, keep_infinite: bool = False) -> Any:
    """The value in JSON's types. JSON has no NaN or infinity, so they become null."""
    if isinstance(value, np.ndarray | np.generic | torch.Tensor):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {str(key): _plain(item, keep_infinite) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item, keep_infinite) for item in value]
    if isinstance(value, float):
        return value if keep_infinite or math.isfinite(value) else None
    return value if value is None or isinstance(value, int) else str(value)
