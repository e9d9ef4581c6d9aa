"""Which rows of a censored time are events, however the column codes them."""

import ast

import numpy as np
import pandas as pd

from efi_lightning.core.errors import InputError
from efi_lightning.core.suggest import counted, listing, quoted
from efi_lightning.formulas import syntax
from efi_lightning.formulas.calls import label
from efi_lightning.formulas.columns import level_name
from efi_lightning.formulas.factors import Factors
from efi_lightning.formulas.slips.flags import CENSORED, EVENTS, YES, inverted_flag, marks_event
from efi_lightning.formulas.slips.wording import literal

_NO = ("0", "false", "f", "no", "n")
# In a column with such a name, a yes is as likely to mean that there was no event.
_UNCLEAR_NAMES = ("cens", "is_cens", "alive", "surviv", "living")


def events(time: ast.expr, node: ast.expr, times: np.ndarray, factors: Factors) -> np.ndarray:
    """Whether each row's time is that of an event. `times` are the values of `time`."""
    if isinstance(node, ast.Name) and node.id in factors.columns.table.frame:
        codes, distinct = pd.factorize(factors.columns.table.frame[node.id], sort=True)
        values, codes = [level_name(value) for value in distinct], codes[factors.columns.positions]
        # The coding is read from every row, or a subset of 1s from a column of 1s and 2s would turn into events.
        # A third value counts only in the rows that are used, unless its absence would change the meaning of 1.
        used = [values[code] for code in np.unique(codes)]
        coding = used if len(used) == 2 and used != ["1", "2"] else values
        if (meaning := _event_value(node.id, coding)) is None:
            raise InputError(
                f"{quoted(node.id)} has the values {listing(coding)}, so it is not clear which rows are events. "
                + _how_to_say(syntax.show(time), node.id, coding)
            )
        seen = np.array([value.casefold() == meaning.casefold() for value in values])[codes]
        rule = f"{quoted(node.id)} is {quoted(meaning)}"
    else:
        numbers = factors.numbers(node)
        factors.columns.require(np.isin(numbers, (0, 1)), numbers, f"The event {quoted(label(node))} must be 0 or 1")
        seen, rule = numbers == 1, f"{label(node)} holds"
    if not isinstance(node, ast.Constant):
        factors.notices.append(
            f"{counted(factors.columns.count(seen), 'event')}, in the rows where {rule}, and "
            f"{counted(factors.columns.count(~seen), 'censored time')}."
        )
        factors.warnings += inverted_flag(time, node, seen, times, factors.columns) if seen.any() else []
    return seen


def _event_value(name: str, values: list[str]) -> str | None:
    words = {value.casefold(): value for value in values}
    codings = [("0", "1"), ("1", "2"), ("false", "true"), ("f", "t")]
    if not name.casefold().startswith(_UNCLEAR_NAMES):
        codings += [("no", "yes"), ("n", "y")]
    for censored, event in codings:
        if set(words) <= {censored, event}:
            return words.get(event, event)
    others = [word for word in words if word not in CENSORED.split()]
    if len(others) == 1 and (others[0] in EVENTS.split() or set(words) == {"censored", *others}):
        return words[others[0]]
    return None


def _how_to_say(time: str, name: str, values: list[str]) -> str:
    """A value is named only where the words show it. A guess that was followed would invert the fit."""
    likely = [value for value in values if marks_event(value)]
    if not likely and len(unknown := [value for value in values if marks_event(value) is None]) == 1:
        likely = unknown
    if not likely and marks_event(name) is False and any(value.casefold() in YES for value in values):
        likely = [value for value in values if value.casefold() in _NO]
    start = f"censored({time}, {syntax.typed(name)}"
    if len(likely) == 1:
        return f"If they are those with {quoted(likely[0])}, write {start} == {literal(likely[0])})."
    choices = " or ".join(map(literal, values[:6])) + " and so on" * (len(values) > 6)
    return f"Write {start} == VALUE), where VALUE is the one of {choices} that marks an event."
