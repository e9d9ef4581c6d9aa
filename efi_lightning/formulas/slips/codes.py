"""Numbers such as -999 that stand for a missing value."""

import re
from collections.abc import Collection, Iterable

import numpy as np

from efi_lightning.core.suggest import counted, quoted
from efi_lightning.formulas.columns import Columns, level_name, missing_setting
from efi_lightning.formulas.syntax import typed

# Nines, with the 97 and 98 of surveys; runs of sevens or eights; and the ends of the integer types.
_CODE = re.compile(r"-[1789]|9|-?(9+[789]|7{2,}|8{2,}|9{3,}\.9+|32767|2147483647)|-(9+\.9+|32768|2147483648)|65535")
_LONG_CODE = re.compile(r"-9{2,}|9{3,}")
_LEAST_ROWS = 20  # for a code of one digit, which is so often a true value


def missing_codes(columns: Columns, names: list[str], labels: Collection[str]) -> list[str]:
    """A warning for each column whose lowest or highest values are such codes, far from all its others.

    `labels` are the columns that name groups or count rows, among which 999 is nothing odd, though -999 is.
    """
    found = {name: [code for code in _codes(columns, name) if code < 0 or name not in labels] for name in names}
    found = {name: codes for name, codes in found.items() if codes}
    warnings = []
    for name, codes in found.items():
        column, shown = columns[name], [level_name(code) for code in codes]
        rows = column.isin(codes).to_numpy(bool)
        # read.missing holds for every column, and in another these may be true values.
        elsewhere = any(columns[other].isin(set(codes) - set(found.get(other, ()))).any() for other in names)
        cure = missing_setting([*columns.table.options.missing, *shown])
        if elsewhere:
            cure = f'subset="{" and ".join(f"{typed(name)} != {code}" for code in shown)}"'
        rest = column[~rows]
        span = f", and its other values run from {rest.min():g} to {rest.max():g}"
        warnings.append(
            f"{quoted(name)} is {' or '.join(shown)} in {counted(int(rows.sum()), 'row')}, the first being "
            f"{columns.where(rows)}{span}. That is taken as data. If it is a code for a missing value, set {cure}."
        )
    return warnings


def _codes(columns: Columns, name: str) -> list[float]:
    column = columns[name]
    if column.dtype.kind not in "iuf":
        return []
    values = column.to_numpy()
    ends = (np.fmin.reduce(values), np.fmax.reduce(values))
    if not any(_is_code(end) for end in ends):
        return []
    distinct, counts = np.unique(values[np.isfinite(values)], return_counts=True)
    plain = [place for place, value in _from_both_ends(distinct) if not _is_code(value)]
    if not plain:
        return []
    inner = slice(min(plain), max(plain) + 1)
    outer = [*range(inner.start), *range(inner.stop, len(distinct))]
    # A value that looks like a code but lies among the others is data, and widens their range.
    kept = np.ones(len(distinct), dtype=bool)
    kept[outer] = False
    for place in sorted(outer, key=lambda place: abs(float(distinct[place]) - float(distinct[inner.start]))):
        kept[place] = not _stands_apart(float(distinct[place]), counts[place], distinct[kept], counts[kept])
    return [float(value) for value in distinct[~kept]]


def _from_both_ends(distinct: np.ndarray) -> Iterable[tuple[int, float]]:
    """Enough of the sorted values to pass all the codes that a column could have at either end."""
    places = np.arange(len(distinct))
    return ((int(place), distinct[place]) for place in np.union1d(places[:20], places[-20:]))


def _is_code(value: float) -> bool:
    return _CODE.fullmatch(level_name(value)) is not None


def _stands_apart(code: float, count: int, rest: np.ndarray, counts: np.ndarray) -> bool:
    low, high = float(rest[0]), float(rest[-1])
    gap, rows = max(low - code, code - high), counts.sum()
    if len(rest) == 1:
        return _LONG_CODE.fullmatch(level_name(code)) is not None
    if abs(code) >= 10:
        # Skewed amounts have long gaps at the top, but hardly one as long as all the rest is wide.
        return gap > (high - low) * (1 if count > 1 or abs(code) > 100 else 2) or code < 0 <= low
    if rows < _LEAST_ROWS:
        return False
    if code < 0:
        return low >= 0 and gap >= 5 and (count > 1 or gap > (high - low) / 4)
    # A 9 beside a short scale, each of whose points is commoner than it. The tail of a count thins out first.
    scale = low in (0, 1) and high <= 5 and np.array_equal(rest, np.arange(low, high + 1))
    return scale and count > 1 and count <= rows / 4 and counts[-1] >= min(count, rows / 10)
