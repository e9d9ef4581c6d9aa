"""`efi predict`: intervals for new rows, from a saved run."""

import re
import sys
from pathlib import Path
from typing import TYPE_CHECKING, Any

from efi_lightning.cli.main import UNTRUSTED
from efi_lightning.config.files import Config, keys_of
from efi_lightning.core.errors import InputError
from efi_lightning.core.notices import say
from efi_lightning.tables.stdin import STDIN

if TYPE_CHECKING:
    import pandas as pd

HELP = """\
Examples:
  efi predict run=runs/trial data=new_patients.csv output=predictions.csv
  efi predict run=runs/assay data=doses.xlsx kind=observation level=0.9
  efi predict run=runs/bearings data=loads.csv kind=survival at="[500, 1000]"
  efi predict run=runs/times data=doses.csv model=my_models.py:Weibull

Usage: efi predict run=FOLDER data=FILE [key=value ...]

Keys:
  run           The folder of a finished fit
  data          The new rows; they need the predictors but not the response. - is standard input
  kind          mean, or observation for the interval of one new response. A survival model also has median,
                survival and quantile. typical is the mean in a group whose random effects are 0; with no group
                given, mean averages over the groups
  at            The time for kind=survival or the share for kind=quantile, or a list of them
  level         The level of the intervals; the run's unless you set it
  simultaneous  true makes the intervals hold for all the rows at once
  model         FILE.py:Class or my_package.Class, when the run has a model of your own
  trust         true imports the model that the run names, in place of that
  read.OPTION   How to read the table, as in `efi fit`
  output        A CSV file; standard output unless you set it
  overwrite     true replaces an existing output

Each row of the data is written with its prediction beside it, in order. A row with a missing value gets none.

Exit status: 0, or 3 when the run is not trusted, 2 for refused input, 1 for a failure.
"""


def help_text() -> str:
    return HELP


def main(words: list[str]) -> int:
    from efi_lightning.cli.arguments import parse, show_config, show_hydra

    # Here `model` can only be the user's own, and not one of the group's options.
    arguments = parse([re.sub(r"^\+*model(\._target_)?=", "model.file=", word) for word in words], "predict")
    if show_hydra(arguments):
        return 0
    if arguments.multirun:
        raise InputError("efi predict does not sweep. Leave out -m.")
    config = arguments.compose()
    if arguments.cfg:
        show_config(config, arguments.package)
        return 0
    return _predict(_checked(config))


def _checked(config: Config) -> Config:
    from efi_lightning.config.check import absolute, read_block, refuse_unknown

    refuse_unknown(config, keys_of("predict"))
    config = keys_of("predict") | config
    refuse_unknown(config["model"], ["file"], "model.")
    config["read"] = read_block(config["read"])
    for key, example in (("run", "runs/trial"), ("data", "new_rows.csv")):
        if not config[key]:
            raise InputError(f"efi predict needs {key}, as in {key}={example}.")
    if config["model"]["file"] and "." not in config["model"]["file"]:
        raise InputError("A run knows its built-in model. Use model= only for one of your own, as FILE.py:Class.")
    if Path(config["output"] or "").suffix.lower() in (".xlsx", ".xls", ".ods", ".parquet", ".tsv", ".json", ".gz"):
        raise InputError(f"Predictions are written as CSV, which {config['output']} would hide. End its name in .csv.")
    config["at"] = _at(config["at"])
    config["output"] = None if config["output"] == "-" else config["output"]
    paths = ("run", "output") if config["data"] == STDIN else ("run", "data", "output")
    config |= {key: absolute(config[key]) for key in paths if config[key]}
    if config["output"] and Path(config["output"]).is_dir():
        raise InputError(f"{config['output']} is a folder, but output must name a CSV file.")
    if config["output"] and Path(config["output"]).exists() and config["overwrite"] is not True:
        raise InputError(f"{config['output']} exists already. Choose another output, or add overwrite=true.")
    return config


def _at(value: Any) -> float | list[float] | None:
    from efi_lightning.config.text import parse_list

    given = parse_list(value) if isinstance(value, str) else value
    try:
        return None if given is None else [float(item) for item in given] if isinstance(given, list) else float(given)
    except (TypeError, ValueError):
        raise InputError(f'at must be a number or a list of them, as in at="[500, 1000]", not {value!r}.') from None


def _beside(inputs: "pd.DataFrame", predictions: "pd.DataFrame") -> "pd.DataFrame":
    """The two side by side. With a list in `at`, each row of input has several predictions."""
    import numpy as np
    import pandas as pd

    inputs = inputs.iloc[np.arange(len(inputs)).repeat(len(predictions) // len(inputs))]
    inputs = inputs.rename(columns={name: f"{name} (input)" for name in predictions.columns})
    return pd.concat([inputs.reset_index(drop=True), predictions.reset_index(drop=True)], axis=1)


def _predict(config: Config) -> int:
    import warnings

    from efi_lightning.api import load
    from efi_lightning.core.suggest import counted
    from efi_lightning.results.spreadsheet import csv_text, write_csv
    from efi_lightning.tables.echo import input_columns

    fit = load(config["run"], config["model"]["file"], trust=config["trust"] is True)
    with warnings.catch_warnings(record=True) as doubts:
        warnings.simplefilter("always", UserWarning)
        table = fit.predict(
            config["data"],
            config["kind"],
            at=config["at"],
            **{key: config[key] for key in ("level", "read", "simultaneous")},
        )
    inputs, notices = input_columns(config["data"], config["read"])
    for notice in notices:
        say(notice)
    for doubt in doubts:
        say(f"Warning: {doubt.message}")
    if empty := int(table.drop(columns="at", errors="ignore").isna().all(axis=1).sum()):
        say(f"There is no prediction for {empty:,} of {counted(len(table), 'row')}.")
    table = _beside(inputs, table)
    if config["output"]:
        Path(config["output"]).parent.mkdir(parents=True, exist_ok=True)
        write_csv(table, config["output"])
        say(f"Wrote {counted(len(table), 'row')} to {config['output']}.")
    else:
        sys.stdout.write(csv_text(table))
    return 0 if fit.trusted else UNTRUSTED
