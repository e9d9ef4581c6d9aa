"""The run folder: writing it whole, and reading it back without running anything from it."""

import json
import math
import re
import shutil
import warnings
import zipfile
from collections.abc import Mapping
from dataclasses import asdict, fields
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import torch
import yaml

from efi_lightning.core.errors import InputError
from efi_lightning.core.files import FORMAT_VERSION, scratch_folder, write_text
from efi_lightning.core.pictures import Series
from efi_lightning.results import assembly, effects, sheets
from efi_lightning.results.arrays import read_law, write_arrays
from efi_lightning.results.curve import Curve
from efi_lightning.results.findings import Findings
from efi_lightning.results.fingerprint import Fingerprint
from efi_lightning.results.fit import Fit
from efi_lightning.results.netcdf import read_draws, write_draws
from efi_lightning.results.provenance import Provenance
from efi_lightning.results.spreadsheet import write_csv

if TYPE_CHECKING:
    from efi_lightning.models.base import Model

_RECORD = "run.json"
_CHECKPOINTS = "checkpoints"
_OPTIONAL_FILES = ("report.html", "rows.parquet", "residuals.parquet", "law.npz", *map("{}.csv".format, sheets.NAMES))
_DAMAGE = (OSError, EOFError, ValueError, LookupError, TypeError, AttributeError, RecursionError)
# The fields of a Fit that run.json holds as they are.
_PLAIN_FIELDS = ("method", "reasons", "warnings", "notices", "sampling_seconds", "details")


def write_results(fit: Fit, folder: str | Path, report: bool = True) -> None:
    """Write a fit's files into an existing folder, and leave its checkpoints and other files alone."""
    with scratch_folder(Path(folder)) as scratch:
        _write_files(fit, scratch, report)
        _move_in(scratch, Path(folder))


def save(fit: Fit, folder: str | Path, overwrite: bool = False) -> Path:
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
            _write_checkpoints(fit, scratch / _CHECKPOINTS)
            if exists:
                _drop_checkpoints(folder)
                _move_in(scratch, folder)
            else:
                scratch.rename(folder)
    except OSError as error:
        raise InputError(f"Cannot save the run in '{folder}': {error.strerror or error}.") from error
    return folder


def load(folder: str | Path, model: "Model | None" = None) -> Fit:
    """Open a run folder. To predict with a model of your own, pass it as `model`."""
    folder = Path(folder).expanduser()
    if not folder.is_dir():
        raise InputError(f"There is no run folder at '{folder}'.")
    if not (folder / _RECORD).is_file():
        if (folder / _CHECKPOINTS).is_dir():
            raise InputError(f"The run in '{folder}' has not finished. Continue it with efi fit resume=FOLDER.")
        raise InputError(f"'{folder}' is not a run folder: it has no {_RECORD}.")
    try:
        return _read_files(folder, model)
    except InputError:
        raise
    except (*_DAMAGE, yaml.YAMLError, zipfile.BadZipFile) as error:
        raise InputError(f"The run in '{folder}' is damaged ({type(error).__name__}: {error}).") from error


def config_text(config: Mapping[str, Any]) -> str:
    """The text of `config.yaml`."""
    return yaml.dump(_plain(config, keep_infinite=True), Dumper=_Dumper, sort_keys=False, allow_unicode=True, width=999)


class _Dumper(yaml.SafeDumper):
    """Quotes text such as `1e3`, which PyYAML would leave bare and OmegaConf would then read as a number."""


_Dumper.add_implicit_resolver("tag:yaml.org,2002:float", re.compile(r"[-+]?[\d_.]+[eE][-+]?\d+$"), "-+0123456789.")


def _write_files(fit: Fit, folder: Path, report: bool) -> None:
    for name, table in sheets.sheets(fit).items():
        write_csv(table, folder / f"{name}.csv", index=True)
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
        **{name: getattr(fit, name) for name in _PLAIN_FIELDS},
        "parameters": fit.parameters,
        "derived": list(fit.values)[len(fit.parameters) :],
        "tests": fit.tests,
        "statistics": fit.found.statistics,
        **asdict(fit.provenance),
    }
    write_text(json.dumps(_plain(record), indent=2, ensure_ascii=False) + "\n", folder / _RECORD)


def _read_files(folder: Path, model: "Model | None") -> Fit:
    record = json.loads((folder / _RECORD).read_text(encoding="utf-8"))
    if record["format_version"] != FORMAT_VERSION:
        raise InputError(
            f"The run in '{folder}' has format version {record['format_version']!r}, and this version of "
            f"EFI Lightning reads version {FORMAT_VERSION}. Upgrade EFI Lightning to open it."
        )
    if record["trusted"] is not (not record["reasons"]):
        raise ValueError(f"'trusted' and 'reasons' disagree in {_RECORD}")
    state = json.loads((folder / "state.json").read_text(encoding="utf-8"))
    config = yaml.safe_load((folder / "config.yaml").read_text(encoding="utf-8"))
    if not (0 < config["level"] < 1 and isinstance(config["model"], dict)):
        raise ValueError("config.yaml has no valid level and model")
    curve, rows, residuals = state["curve"], folder / "rows.parquet", folder / "residuals.parquet"
    stored = read_draws([*record["parameters"], *record["derived"]], folder / "draws.nc")
    draws = {name: stored[name] for name in record["parameters"]}
    fit = Fit(
        **{name: record[name] for name in _PLAIN_FIELDS},
        parameters=tuple(record["parameters"]),
        tests={name: math.nan if p_value is None else p_value for name, p_value in record["tests"].items()},
        provenance=Provenance(**{field.name: record[field.name] for field in fields(Provenance)}),
        config=config,
        law=read_law(draws, state.get("unlisted"), config.get("derive"), folder / "law.npz"),
        residual_table=pd.read_parquet(residuals) if residuals.is_file() else None,
        renumbered=state.get("renumbered", False),
        encoding=state["encoding"],
        noise=None if state["noise"] is None else np.array(state["noise"], dtype=float),
        curve=curve and Curve(**curve | {"series": [Series(**series) for series in curve["series"]]}),
        fingerprint=state["fingerprint"] and Fingerprint(**state["fingerprint"]),
        imputed=state["imputed"] and pd.DataFrame(**state["imputed"]),
        frame=pd.read_parquet(rows) if rows.is_file() else None,
        model=model,
        loaded_from=folder.resolve(),
    )
    if state.get("findings") is None:
        assembly.recover(fit)
    else:
        fit.findings = Findings.from_json(state["findings"])
    if state.get("effects"):
        table, left_out = state["effects"]
        fit.known_effects = pd.DataFrame(**table)[effects.COLUMNS].rename_axis("effect"), left_out
    return fit


def _write_rows(frame: pd.DataFrame, path: Path) -> None:
    # A Parquet column has one type, and a DataFrame's column of objects may mix several.
    mixed = [name for name, column in frame.items() if pd.api.types.infer_dtype(column).startswith("mixed")]
    frame.astype(dict.fromkeys(mixed, "string")).to_parquet(path, index=False)


def _write_residuals(table: pd.DataFrame, path: Path) -> None:
    try:
        table.to_parquet(path, compression=None, use_dictionary=False)
    except (TypeError, ValueError, NotImplementedError):  # The rows' labels are of several types.
        table.set_axis(pd.Index(list(map(str, table.index)))).to_parquet(path)


def _write_checkpoints(fit: Fit, target: Path) -> None:
    if fit.checkpoint is not None:
        target.mkdir()
        torch.save(fit.checkpoint, target / "last.ckpt")
    elif fit.loaded_from is not None and (fit.loaded_from / _CHECKPOINTS).is_dir():
        shutil.copytree(fit.loaded_from / _CHECKPOINTS, target, symlinks=True)


def _drop_checkpoints(folder: Path) -> None:
    """An earlier run's state must not be resumed as this one's. Outside a run, the folder may be the user's own."""
    if (folder / _RECORD).is_file() and (folder / _CHECKPOINTS).is_dir():
        shutil.rmtree(folder / _CHECKPOINTS)
    (folder / _CHECKPOINTS / "last.ckpt").unlink(missing_ok=True)


def _move_in(scratch: Path, folder: Path) -> None:
    """Replace the folder's results. `run.json` goes first and comes last, so it never vouches for a mixture."""
    for name in (_RECORD, *_OPTIONAL_FILES):
        (folder / name).unlink(missing_ok=True)
    for source in sorted(scratch.rglob("*"), key=lambda path: (path.name == _RECORD, path)):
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
