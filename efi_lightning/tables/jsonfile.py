"""JSON and JSON lines: a list of records, columns by name, or any of the layouts that pandas writes."""

import json
import re
from collections import Counter
from pathlib import Path
from typing import Any

import pandas as pd

from efi_lightning.core.errors import InputError
from efi_lightning.core.suggest import listing, quoted
from efi_lightning.tables.formats import Format, Stored
from efi_lightning.tables.frames import refuse_oversize
from efi_lightning.tables.options import ReadOptions
from efi_lightning.tables.textfile import find_encoding

_OPENING = re.compile(rb'(\xef\xbb\xbf|\xff\xfe|\xfe\xff)?\s*(\[\s*[\[{]|\{\s*")')
_NAMED = re.compile(rb"\s*[\[{/`]")
# No line of JSON starts as a comment or a Markdown fence does.
_AROUND = re.compile(r"^\ufeff?(?:[ \t]*(?://|```).*)?", re.MULTILINE)
_UNITS = (
    ("s", "seconds", 1),
    ("ms", "milliseconds", 10**3),
    ("us", "microseconds", 10**6),
    ("ns", "nanoseconds", 10**9),
)
_EPOCHS, _RECENT = (1e8, 4.2e9), 3e8  # in seconds from 1970: 3 and 133 years, and 1979
_DATE_NAME = re.compile(r"(?i)(^|[\W_])(date|datetime|timestamp)($|[\W_])|_at$")
_NO_TABLE = 'It is JSON, but not a table. Write a list of records, as in [{"x": 1, "y": 2.5}, ...].'


def _recognises(path: Path, start: bytes) -> bool:
    start = start.replace(b"\0", b"")
    named = path.suffix.lower() in (".json", ".jsonl", ".ndjson") and _NAMED.match(start)
    return bool(named or _OPENING.match(start))


def _read(path: Path, options: ReadOptions) -> Stored:
    encoding = find_encoding(path, options.encoding)
    try:
        values = _values(_AROUND.sub("", path.read_text(encoding)))
        single = len(values) == 1 and not _is_record(values[0])
        frame, detected = _table(values[0]) if single else (_records(values), [])
    except json.JSONDecodeError as error:
        raise InputError(f"It is not valid JSON at line {error.lineno}, column {error.colno}: {error.msg}.") from None
    except RecursionError:
        raise InputError(_NO_TABLE) from None
    guessed = ["Windows-1252 (set read.encoding if letters look wrong)"] if encoding == "cp1252" else []
    frame = frame.infer_objects()
    return Stored(frame, ["JSON" if single else "JSON lines", *guessed, *detected], _read_epochs(frame, options))


def _read_epochs(frame: pd.DataFrame, options: ReadOptions) -> list[str]:
    """JSON has no dates, and pandas writes them as a count from 1970. Turn those that are plainly such into dates."""
    notices = []
    for place, (name, column) in enumerate(frame.items()):
        if column.dtype.kind not in "if" or name in options.text or not (largest := column.abs().max()) > _EPOCHS[0]:
            continue
        values = column.dropna().to_numpy()
        for unit, word, size in _UNITS:
            if not _EPOCHS[0] < largest / size < _EPOCHS[1] or (values % 1).any():
                continue
            if not (values % (86_400 * size)).any() or _DATE_NAME.search(str(name)):
                frame.isetitem(place, pd.to_datetime(column, unit=unit))
                example = f"{int(values[0])} is {str(frame.iloc[:, place].dropna().iloc[0]).removesuffix(' 00:00:00')}"
                notices.append(f"Read {quoted(name)} as dates, in {word} since 1970: {example}.")
            elif unit == "ms" and values.min() > _RECENT * size:
                notices.append(
                    f"Column {quoted(name)} is read as numbers, but may be times in {word} since 1970. If so, save it "
                    'with to_json(date_format="iso").'
                )
    return notices


def _values(text: str) -> list[Any]:
    """The values that follow one another in the text: one in JSON, and one for each row in JSON lines."""
    decoder, blank = json.JSONDecoder(object_pairs_hook=_object), re.compile(r"[\s\x1a\x1e]*")
    values, position = [], 0
    while (gap := blank.match(text, position)) and gap.end() < len(text):
        value, position = decoder.raw_decode(text, gap.end())
        values.append(value)
    return values


def _object(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    if len(found := dict(pairs)) < len(pairs):
        ((key, _),) = Counter(key for key, _ in pairs).most_common(1)
        raise InputError(f"One of its objects has the key {quoted(key)} twice. Rename or remove one.")
    return found


def _is_record(value: Any) -> bool:
    return isinstance(value, dict) and not any(isinstance(item, list | dict) for item in value.values())


def _all(kind: type, values: Any) -> bool:
    return isinstance(values, list) and bool(values) and all(isinstance(value, kind) for value in values)


def _table(value: Any) -> tuple[pd.DataFrame, list[str]]:
    if isinstance(value, list):
        return _records(value), []
    if not isinstance(value, dict):
        raise InputError(_NO_TABLE)
    if _all(list, value.get("data")) and isinstance(value.get("columns"), list):
        return _rows(value["data"], value["columns"]), []
    nested = [key for key, item in value.items() if _all(dict, item)]
    if len(nested) == 1 or "data" in nested:
        key = "data" if "data" in nested else nested[0]
        return _with_schema(_records(value[key]), value.get("schema")), [f"the records under {quoted(key)}"]
    if nested:
        raise InputError(f"It holds several tables: {listing(nested)}. Save the one to fit in a file of its own.")
    parts = list(value.values())
    if _all(list, parts):
        if len(set(map(len, parts))) > 1:
            lengths = ", ".join(f"{len(part):,} in {quoted(key)}" for key, part in list(value.items())[:12])
            raise InputError(f"Its columns differ in length: {lengths}. Write null for a missing value.")
        return pd.DataFrame(value, dtype=object), []
    if _all(dict, parts) and all(map(_is_record, parts)):
        frame = _records(parts).set_axis(list(value))
        return (frame.T if _keyed_by_column(frame) else frame), []
    raise InputError(_NO_TABLE)


def _keyed_by_column(frame: pd.DataFrame) -> bool:
    """Whether an object of objects holds a column under each key, as pandas writes by default, or a row."""
    numbered = [all(label.lstrip("-").isdecimal() for label in axis) for axis in (frame.index, frame.columns)]
    return numbered[1] if numbered[0] != numbered[1] else frame.shape[0] <= frame.shape[1]


def _records(records: list[Any]) -> pd.DataFrame:
    if _all(list, records):
        named = _all(str, records[0])
        return _rows(records[named:], records[0] if named else [""] * len(records[0]))
    if records and not _all(dict, records):
        raise InputError(_NO_TABLE)
    rows = [_flat(record) for record in records]
    refuse_oversize(len(rows), len(set().union(*rows)))
    return pd.DataFrame(rows, dtype=object)


def _flat(record: dict[str, Any], prefix: str = "") -> dict[str, Any]:
    row: dict[str, Any] = {}
    for key, value in record.items():
        row |= _flat(value, f"{prefix}{key}.") if isinstance(value, dict) else {prefix + key: value}
    return row


def _rows(rows: list[list[Any]], names: list[Any]) -> pd.DataFrame:
    for number, row in enumerate(rows, 1):
        if len(row) != len(names):
            raise InputError(f"Row {number} has {len(row)} values, but there are {len(names)} columns.")
    return pd.DataFrame(rows, columns=list(map(str, names)), dtype=object)


def _with_schema(frame: pd.DataFrame, schema: Any) -> pd.DataFrame:
    """Apply the categories that a Table Schema declares."""
    fields = schema.get("fields") if isinstance(schema, dict) else None
    for field in fields if isinstance(fields, list) and _all(dict, fields) else []:
        name, limits = str(field.get("name")), field.get("constraints")
        levels = limits.get("enum") if isinstance(limits, dict) else None
        if name in frame and _all(str, levels) and frame[name].dropna().isin(levels).all():
            frame[name] = pd.Categorical(frame[name], levels, ordered=field.get("ordered") is True)
    return frame


FORMATS = [Format(_recognises, _read, rank=2)]
