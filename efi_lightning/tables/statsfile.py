"""The files of Stata and SPSS, whose value labels become ordered categories."""

import re
import warnings
from collections import Counter
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from efi_lightning.core.errors import InputError
from efi_lightning.core.suggest import listing, quoted
from efi_lightning.tables.formats import Format, Stored, starts_with
from efi_lightning.tables.frames import refuse_oversize
from efi_lightning.tables.options import ReadOptions, clean_name

# Before Stata 13 a file starts with its release, its byte order, and the bytes 1 and 0.
_STATA = re.compile(rb"<stata_dta>|[\x68-\x73][\x01\x02]\x01\x00")
_STATA_EPOCH = pd.Timestamp("1960-01-01").as_unit("s")
_STATA_PERIODS = {"weeks": 7, "months": 30.4, "quarters": 91.3, "half-years": 182.6}  # in days
# SPSS holds both as seconds, and dates from 14 October 1582.
_SPSS_DATES = ("DATE", "ADATE", "EDATE", "JDATE", "SDATE", "QYR", "MOYR", "WKYR", "DATETIME", "YMDHMS")
_SPSS_DURATIONS = ("TIME", "DTIME", "MTIME")
_SPSS_SECONDS_TO_1970 = 12_219_379_200


def _read_stata(path: Path, options: ReadOptions) -> Stored:
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # They are about partial labels, which get a notice.
            frame = pd.read_stata(path, convert_categoricals=False, compression=None)
            with pd.read_stata(path, iterator=True, compression=None) as reader:
                label_sets = reader.value_labels()
            labels = _stata_labels(path, frame, label_sets)
            notices = _stata_periods(path, frame)
    except Exception as error:  # a damaged file fails in struct, NumPy or pandas, each with its own errors
        raise InputError(f"It is not a readable Stata file ({error}).") from None
    stored = _labelled(frame, labels, "Stata", options)
    stored.notices += notices
    return stored


def _stata_periods(path: Path, frame: pd.DataFrame) -> list[str]:
    """Give years, months and other periods back the numbers that Stata holds, in place of their first days.

    pandas does not tell a column's format, so that is seen from the number behind one of its dates.
    """
    notices, periods = [], []
    for name, dates in frame.select_dtypes("datetime").items():
        telling = np.flatnonzero(dates.notna() & (dates != _STATA_EPOCH))
        if not len(telling):
            continue
        with pd.read_stata(path, iterator=True, compression=None) as reader:
            number = reader.read(telling[0] + 1, convert_dates=False, convert_categoricals=False)[name].iloc[-1]
        date = dates.iloc[telling[0]]
        days = (date.to_datetime64() - _STATA_EPOCH.to_datetime64()) / np.timedelta64(1, "D")
        if abs(number - days) < 1 or abs(number) > 1e6 * abs(days):
            continue  # days or milliseconds
        periods.append(name)
        if (int(number), 1) != (date.year, date.day_of_year):
            unit = min(_STATA_PERIODS, key=lambda unit: abs(np.log(abs(days / number) / _STATA_PERIODS[unit])))
            notices.append(f"Column {quoted(name)} counts {unit} since the start of 1960, as it does in Stata.")
    if periods:
        numbers = pd.read_stata(
            path, columns=periods, convert_dates=False, convert_categoricals=False, compression=None
        )
        frame[periods] = numbers
    return notices


def _stata_labels(path: Path, codes: pd.DataFrame, label_sets: Mapping[str, Any]) -> dict[str, dict[Any, str]]:
    """Each column's labels. pandas does not say which set a column uses, so that is seen from what it makes of it."""
    labels: dict[str, dict[Any, str]] = {}
    if not label_sets:
        return labels
    try:
        parts = [pd.read_stata(path, compression=None)]
    except ValueError:  # Two codes of some column share a label.
        parts = []
        for name in codes:
            try:
                parts.append(pd.read_stata(path, columns=[name], compression=None))
            except ValueError:
                shared = [found for found in label_sets.values() if len(set(found.values())) < len(found)]
                if name in label_sets or len(shared) == 1:
                    labels[name] = label_sets.get(name) or shared[0]
    for part in parts:
        for name, column in part.select_dtypes("category").items():
            pairs = pd.DataFrame({"code": codes[name], "label": column}).drop_duplicates().itertuples(index=False)
            labels[name] = {code: label for code, label in pairs if isinstance(label, str)}
    return labels


def _read_spss(path: Path, options: ReadOptions) -> Stored:
    try:
        import pyreadstat
    except ImportError:
        raise InputError('SPSS files need one more package. Run: pip install "efi-lightning[stats-files]"') from None
    try:
        _, about = pyreadstat.read_sav(str(path), metadataonly=True)
        refuse_oversize(about.number_rows or 0, about.number_columns or 0)
        # Its own conversion turns a duration into a time of day, which wraps at 24 hours.
        frame, about = pyreadstat.read_sav(str(path), encoding=options.encoding, disable_datetime_conversion=True)
    except (pyreadstat.ReadstatError, pyreadstat.PyreadstatError) as error:
        raise InputError(f"It is not a readable SPSS file ({error}).") from None
    frame = pd.DataFrame(frame)
    for name, form in about.original_variable_types.items():
        kind = (form or "").rstrip("0123456789.")
        if kind in (*_SPSS_DATES, *_SPSS_DURATIONS):
            seconds = frame[name].to_numpy(np.float64) - _SPSS_SECONDS_TO_1970 * (kind in _SPSS_DATES)
            frame[name] = np.round(1e6 * seconds).astype("datetime64[us]" if kind in _SPSS_DATES else "timedelta64[us]")
    return _labelled(frame, about.variable_value_labels, "SPSS", options)


def _labelled(frame: pd.DataFrame, labels: Mapping[str, Any], program: str, options: ReadOptions) -> Stored:
    """Replace codes by labels where each value has one. A scale with labels only at its ends stays a number."""
    whole, notices = [], []
    for name, words in labels.items():
        if frame[name].dtype.kind in "mM":
            continue
        column = frame[name].mask(frame[name] == "")
        gaps = [code for code in column.dropna().unique() if {_code(code), words.get(code)} & set(options.missing)]
        frame[name] = column = column.mask(column.isin(gaps))
        codes = sorted(column.dropna().unique())
        named = {code: clean_name(words[code]) for code in codes if clean_name(words.get(code, ""))}
        if named and len(named) == len(codes):
            uses = Counter(named.values())
            levels = [word if uses[word] == 1 else f"{word} ({_code(code)})" for code, word in named.items()]
            frame[name] = pd.Categorical(column, codes, ordered=True).rename_categories(levels)
            whole.append(name)
        elif named:
            shown = ", ".join(f"{_code(code)} is {quoted(word)}" for code, word in list(named.items())[:6])
            notices.append(
                f"Column {quoted(name)} keeps its codes, because only some have a label ({shown}). "
                "If one stands for a missing value, list it in read.missing."
            )
    return Stored(frame, [program, *([f"value labels in {listing(whole)}"] if whole else [])], notices)


def _code(value: Any) -> str:
    return str(value).removesuffix(".0")


FORMATS = [
    Format(lambda _, start: _STATA.match(start) is not None, _read_stata),
    Format(starts_with(b"$FL2", b"$FL3"), _read_spss),
]
