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

_EVENTS = "dead died death deceased event failed failure fail relapse relapsed recurrence recurred observed uncensored"
_CENSORED = "censored censor alive living survived surviving suspended running working"
_YES, _NO = ("yes", "y"), ("no", "n")
# In a column with such a name, a yes is as likely to mean that there was no event.
_OPPOSITE_NAMES = ("cens", "is_cens", "alive", "surviv", "living")


def events(node: ast.expr, factors: Factors) -> np.ndarray:
    """Whether each row's time is that of an event."""
    if isinstance(node, ast.Name) and node.id in factors.columns.table.frame:
        codes, distinct = pd.factorize(factors.columns.table.frame[node.id], sort=True)
        values, codes = [level_name(value) for value in distinct], codes[factors.columns.positions]
        # The coding is read from every row, or a subset of 1s from a column of 1s and 2s would turn into events.
        # A third value counts only in the rows that are used, unless its absence would change the meaning of 1.
        used = [values[code] for code in np.unique(codes)]
        meaning = _event_value(node.id, used if len(used) == 2 and used != ["1", "2"] else values)
        seen = np.array([value.casefold() == meaning.casefold() for value in values])[codes]
        rule = f"{quoted(node.id)} is {quoted(meaning)}"
        if node.id.casefold().startswith(_OPPOSITE_NAMES) and meaning in ("1", "True"):
            rule += f" (if that marks the censored rows, write {syntax.typed(node.id)} == 0 as the event)"
    else:
        numbers = factors.numbers(node)
        factors.columns.require(np.isin(numbers, (0, 1)), numbers, f"The event {quoted(label(node))} must be 0 or 1")
        seen, rule = numbers == 1, f"{label(node)} holds"
    if not seen.any():
        raise InputError(f"Every time is censored: there is no row in which {rule}. At least one event is needed.")
    if not isinstance(node, ast.Constant):
        factors.notices.append(
            f"{counted(factors.columns.count(seen), 'event')}, in the rows where {rule}, and "
            f"{counted(factors.columns.count(~seen), 'censored time')}."
        )
    return seen


def _event_value(name: str, values: list[str]) -> str:
    words = {value.casefold(): value for value in values}
    codings = [("0", "1"), ("1", "2"), ("false", "true"), ("f", "t")]
    if not name.casefold().startswith(_OPPOSITE_NAMES):
        codings += zip(_NO, _YES, strict=True)
    for censored, event in codings:
        if set(words) <= {censored, event}:
            return words.get(event, event)
    others = [word for word in words if word not in _CENSORED.split()]
    if len(others) == 1 and (others[0] in _EVENTS.split() or set(words) == {"censored", *others}):
        return words[others[0]]
    example = values[-1] if values[-1].lstrip("-").isdecimal() else f'"{values[-1]}"'
    raise InputError(
        f"{quoted(name)} has the values {listing(values)}, so it is not clear which rows are events. Say so, as in "
        f"censored(time, {syntax.typed(name)} == {example})."
    )
