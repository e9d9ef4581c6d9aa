"""A table's columns as numbers or as levels, on the rows that are used."""

import re
import unicodedata
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from efi_lightning.core.errors import InputError
from efi_lightning.core.suggest import listing, nearest, quoted
from efi_lightning.formulas.beyond import SIGN
from efi_lightning.formulas.syntax import typed
from efi_lightning.tables.cells import is_number, is_word
from efi_lightning.tables.frames import in_natural_order
from efi_lightning.tables.limits import MAX_LEVELS
from efi_lightning.tables.table import Table

_DATE = re.compile(
    r"(\d{1,4}([-/.]\d{1,2}[-/.]|[-/ ][A-Za-z]{3,9}[-/ ])\d{1,4}|[A-Za-z]{3,9} \d{1,2}, \d{4}|\d+:\d\d(:\d\d)?)"
    r"([ T].*)?"
)
_AMOUNT = re.compile(r"[-+(]?[$€£¥] ?[-+]?[\d.,]+\)?|[-+]?[\d.,]+ ?[%$€£¥]|\([\d.,]+\)|[\d.,]+-")
_MEASURE = re.compile(r"[-+]?[\d.,]+ ?[^\W\d]+")
_TRUTHS = {"true": ("yes", "on", "1"), "false": ("no", "off", "0")}


class Columns:
    """The used rows of a table. Each refusal names the column, the row and the value.

    Attributes:
        sides: For a column that had cells such as `<0.5`, what `beyond.read_limits` found in each of the table's rows.
        frequencies: How many equal rows each used row stands for, if not one.
    """

    def __init__(self, table: Table, used: np.ndarray, sides: Mapping[str, np.ndarray] | None = None) -> None:
        self.table = table
        self.sides = sides or {}
        self.positions = np.flatnonzero(used)
        self.frequencies: np.ndarray | None = None

    def __len__(self) -> int:
        return len(self.positions)

    def __getitem__(self, name: str) -> pd.Series:
        column = self.table.frame[name]
        return column if len(column) == len(self) else column.iloc[self.positions]

    def count(self, rows: np.ndarray | None = None) -> int:
        """How many rows the used rows stand for, or those of them at which `rows` holds."""
        if self.frequencies is None:
            return len(self) if rows is None else int(rows.sum())
        return int((self.frequencies if rows is None else self.frequencies[rows]).sum())

    def where(self, wrong: Any) -> str:
        """Name the first used row at which `wrong` holds."""
        return self.table.where(self.positions[np.argmax(np.asarray(wrong))])

    def require(self, right: np.ndarray, values: np.ndarray, rule: str, cure: str = "") -> None:
        """Refuse the first row that breaks a rule."""
        if not right.all():
            raise InputError(f"{rule}, but {self.where(~right)} has {values[~right][0]:.10g}. {cure}".rstrip())

    def is_numeric(self, name: str) -> bool:
        return self.table.frame[name].dtype.kind in "iufbmM"

    def is_date(self, name: str) -> bool:
        return self.table.frame[name].dtype.kind == "M"

    def numbers(self, name: str, endless: bool = False) -> np.ndarray:
        """A column as float64, so that no power of an integer overflows. It is finite, unless `endless` allows."""
        column = self[name]
        if isinstance(column.dtype, pd.CategoricalDtype) and column.cat.categories.dtype.kind in "iufb":
            column = column.astype(np.float64)
        if column.dtype.kind == "O" and all(is_plain_number(str(cell)) for cell in column.unique()):
            column = column.astype(str).astype(np.float64)
        if column.dtype.kind not in "iufb" and len(column):
            self.refuse_disguised_numbers(name)
            words = column.astype(str).map(is_word).to_numpy(bool)
            raise InputError(
                f"Column {quoted(name)} must hold numbers here, but {self.where(words)} has the text "
                f"{quoted(column.iloc[words.argmax()])}."
            )
        values = column.to_numpy(np.float64)
        if not endless and not np.isfinite(values).all():
            raise InputError(f"Column {quoted(name)} has an infinite value in {self.where(~np.isfinite(values))}.")
        return values

    def refuse_disguised_numbers(self, name: str) -> None:
        """Refuse text that is more likely spoilt numbers, amounts or dates than categories."""
        column = self[name]
        if isinstance(column.dtype, pd.CategoricalDtype) or self.is_numeric(name) or name in self.table.options.text:
            return
        counts = column.value_counts(sort=False)
        cells = [str(cell) for cell in counts.index[:5_000]]
        numbers = np.array([is_number(unicodedata.normalize("NFKC", cell)) for cell in cells], dtype=bool)
        as_levels = f"If its values are categories, set read.text=[{name}]."
        subject = f"Column {quoted(name)}"
        if cells and all(map(_DATE.fullmatch, cells)):
            raise InputError(
                f"{subject} holds dates or times, such as {quoted(cells[0])}, that could not be read as a calendar's "
                "days. Write them in one way, such as 2024-03-31, or as numbers, or use C(...) for categories."
            )
        sizes = counts.to_numpy()[: len(cells)]
        limits = [cell for cell in cells if re.match(SIGN, cell) and is_number(re.sub(SIGN, "", cell, count=1))]
        if limits and numbers.any() and 2 * (numbers.sum() + len(limits)) > len(cells):
            raise InputError(
                f"{subject} holds numbers, but {self.where(column == limits[0])} has {quoted(limits[0])}. If it is the "
                f"response, write limited({typed(name)}), which reads such a cell as a value beyond a detection limit. "
                f"A predictor needs a number there. {as_levels}"
            )
        if 2 * sizes[numbers].sum() >= sizes.sum() or 2 * numbers.sum() > len(cells):
            strays = [cell for cell in map(str, counts.index) if is_word(cell)]
            if strays:
                setting = missing_setting([*self.table.options.missing, strays[0]])
                raise InputError(
                    f"{subject} holds numbers, but {self.where(column == strays[0])} has {quoted(strays[0])}. "
                    f"Correct it, or set {setting} if it marks a gap. {as_levels}"
                )
            commas = [cell for cell in cells if "," in cell]
            odd = min(commas, [cell for cell in cells if "." in cell], key=lambda group: len(group) or len(cells) + 1)
            cell = (odd or cells)[0]
            raise InputError(
                f"{subject} does not keep to one way of writing numbers: {self.where(column == cell)} has "
                f"{quoted(cell)}. Correct it, or check read.decimal and read.thousands. {as_levels}"
            )
        amounts = [cell for cell in cells if _AMOUNT.fullmatch(cell) or (len(cells) > 12 and _MEASURE.fullmatch(cell))]
        if 2 * len(amounts) > len(cells):
            raise InputError(
                f"{subject} holds numbers with a unit or a sign: {self.where(column == amounts[0])} has "
                f"{quoted(amounts[0])}. Write them as plain numbers. {as_levels}"
            )

    def categories(self, name: str, values: pd.Series, limited: bool = True) -> pd.Categorical:
        """Code values by their levels, which are text in natural order. Only a grouping may have any number."""
        codes, distinct = pd.factorize(values, sort=True)
        if limited and len(distinct) > MAX_LEVELS:
            raise InputError(
                f"{quoted(name)} has {len(distinct):,} levels, more than the limit of {MAX_LEVELS:,}. "
                "If it identifies rows, leave it out. If it identifies groups, write a random effect: "
                f"(1 | {name if name.endswith(')') else typed(name)})."
            )
        levels = [level_name(value) for value in distinct]
        if isinstance(values.dtype, pd.CategoricalDtype) or values.dtype != object:
            return _recoded(codes, levels, list(dict.fromkeys(levels)))
        levels = self._settle_case(name, levels, np.bincount(codes[codes >= 0], minlength=len(levels)))
        return _recoded(codes, levels, in_natural_order(list(dict.fromkeys(levels))))

    def _settle_case(self, name: str, levels: list[str], counts: np.ndarray) -> list[str]:
        if self.table.options.case == "keep":
            return levels
        commonest: dict[str, str] = {}
        for index in np.argsort(-counts, kind="stable"):
            first = commonest.setdefault(levels[index].casefold(), levels[index])
            if first != levels[index] and self.table.options.case is None:
                raise InputError(
                    f"{quoted(name)} has the levels {quoted(first)} and {quoted(levels[index])}, which differ only in "
                    "letter case. Set read.case=merge if they are the same, or read.case=keep if they are not."
                )
        return [commonest[level.casefold()] for level in levels]

    def known_categories(self, name: str, values: pd.Series, levels: Sequence[str]) -> pd.Categorical:
        """Code values by the levels of the fit, and refuse any other."""
        codes, distinct = pd.factorize(values)
        found = []
        for index, value in enumerate(distinct):
            text = level_name(value)
            level = find_level(text, levels, any_case=self.table.options.case == "merge" or values.dtype.kind == "b")
            if level is None:
                raise InputError(
                    f"{quoted(name)} has the level {quoted(text)} in {self.where(codes == index)}, which the fit "
                    f"never saw.{nearest(text, levels)} Its levels are {listing(levels)}."
                )
            found.append(level)
        return _recoded(codes, found, levels)


def missing_setting(words: Iterable[str]) -> str:
    """read.missing as it is typed on the command line."""
    items = (word if re.fullmatch(r"-?\w[\w .]{,79}", word) else quoted(word) for word in words)
    return f'read.missing="[{", ".join(items)}]"'


def _recoded(codes: np.ndarray, found: list[str], levels: Sequence[str]) -> pd.Categorical:
    positions = {level: index for index, level in enumerate(levels)}
    lookup = np.array([*(positions[level] for level in found), -1])
    return pd.Categorical.from_codes(lookup[codes], pd.Index(levels, dtype=object))


def level_name(value: object) -> str:
    """A value as the name of a level: 1.0 is "1"."""
    if isinstance(value, float | np.floating) and float(value).is_integer() and abs(float(value)) < 1e16:
        return str(int(value))
    return str(value).removesuffix(" 00:00:00")


def find_level(text: str, levels: Sequence[str], any_case: bool = False) -> str | None:
    """The level that `text` spells: itself, the same number, or with `any_case` the same word or truth value."""
    if text in levels:
        return text
    matches = [level for level in levels if _number(level) == _number(text)]
    if not matches:  # Fits of earlier releases name a level of single precision by all its digits.
        matches = [level for level in levels if _number(level) == float(np.float32(_number(text)))]
    if not matches and any_case:
        folded = text.casefold()
        matches = [level for level in levels if level.casefold() in (folded, *_TRUTHS.get(folded, ()))]
    return matches[0] if len(matches) == 1 else None


def is_plain_number(text: str) -> bool:
    return re.fullmatch(r"[-+]?(\d{1,15}(\.\d*)?|\.\d+)", text) is not None


def _number(text: str) -> float:
    return float(text) if is_plain_number(text) else np.nan


def in_order(levels: Sequence[str], wanted: Iterable[object], source: str) -> list[str]:
    """The levels as the user lists them. The list may hold others, which these rows do not have."""
    names = [level_name(value) for value in wanted]
    order = [level for name in names if (level := find_level(name, levels, any_case=True)) is not None]
    if sorted(order) != sorted(levels):
        missing = [level for level in levels if level not in order]
        hint = f" It lacks {quoted(missing[0])}, and has {listing(names)}." if missing else ""
        raise InputError(f"{source} must list each of {listing(levels)} once.{hint}")
    return order


def chosen_level(value: object, levels: Sequence[str], name: str) -> str:
    """The level that the user names in a formula or an option."""
    text = level_name(value)
    level = find_level(text, levels, any_case=True)
    if level is None:
        raise InputError(
            f"{quoted(name)} has no level {quoted(text)}.{nearest(text, levels)} Its levels are {listing(levels)}."
        )
    return level
