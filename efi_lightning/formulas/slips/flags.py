"""An event flag that marks the censored rows."""

import ast

import numpy as np

from efi_lightning.core.suggest import quoted
from efi_lightning.formulas import syntax
from efi_lightning.formulas.calls import columns_in, label
from efi_lightning.formulas.columns import Columns, level_name
from efi_lightning.formulas.slips.wording import literal, named, words

EVENTS = "dead died death deceased event failed failure fail relapse relapsed recurrence recurred observed uncensored"
CENSORED = "censored censor alive living survived surviving suspended running working"
_NO_EVENT = f"{CENSORED} cnsr iscensored survivor suspension lost withdrawn ongoing"
# With these names both codings are common: MASS's motors and gehan have `cens`, with 1 for an event.
_EITHER = "cens censor censoring"
_NEGATIONS = "no not non un without free"
YES = ("1", "true", "t", "yes", "y")
_LEAST_PILE = 5
_MOST = 0.9  # of the events. Parts that wear out steeply may mostly fail by the last inspection


def marks_event(text: str) -> bool | None:
    """Whether a name or a value speaks of an event, of its absence, or of neither."""
    absent, present = named(text, f"{_NO_EVENT} {_EITHER}"), named(text, EVENTS)
    return None if absent == present else present != named(text, _NEGATIONS)


def inverted_flag(time: ast.expr, node: ast.expr, seen: np.ndarray, times: np.ndarray, columns: Columns) -> list[str]:
    """`seen` are the rows that `node` makes events."""
    names = columns_in(node, columns.table.frame.columns)
    if len(names) != 1 or seen.all():
        return []
    (name,), last = names, times == times.max()
    events, others = ([level_name(value) for value in columns[name][rows].unique()[:20]] for rows in (seen, ~seen))
    yes = ("2",) if {*events, *others} == {"1", "2"} else YES
    if marks_event(name) is False and all(value.casefold() in yes for value in events):
        # Follow-up ends at one time for many, so censored rows pile up at the last time, and events do not.
        confirmed = not isinstance(node, ast.Name) or (columns.count(last) > 2 and not seen[last].any())
        if confirmed and not words(name).isdisjoint(_EITHER.split()):
            return []
        sign = f"the name {quoted(name)} suggests"
    elif all(marks_event(value) is False for value in events):
        sign = f"the value {quoted(events[0])} suggests"
    elif _piles_up(times, seen, columns):
        sign = f"{columns.count(seen & last):,} of them share the last time, {times.max():g}, which suggests"
    else:
        return []
    if len(others) == 1 or len(events) == 1:
        relation, value = ("==", others[0]) if len(others) == 1 else ("!=", events[0])
        opposite = f"{syntax.typed(name)} {relation} {literal(value)}"
    else:
        opposite = f"not ({syntax.show(node)})"
    rule = f"{quoted(name)} is {quoted(events[0])}" if isinstance(node, ast.Name) else f"{label(node)} holds"
    return [
        f"The rows where {rule} are taken as events, but {sign} that they are the censored ones. If so, the fit is "
        f"inverted: write censored({syntax.show(time)}, {opposite})."
    ]


def _piles_up(times: np.ndarray, seen: np.ndarray, columns: Columns) -> bool:
    """Whether the supposed events gather at the last time, while most of the supposedly censored rows end before."""
    last = times == times.max()
    pile = columns.count(seen & last)
    if pile < _LEAST_PILE or 2 * columns.count(~seen & last) >= columns.count(~seen):
        return False
    return pile >= _MOST * columns.count(seen) or (seen[last].all() and pile > 3 * _largest_tie(times, ~last, columns))


def _largest_tie(times: np.ndarray, rows: np.ndarray, columns: Columns) -> float:
    counts = None if columns.frequencies is None else columns.frequencies[rows]
    return float(np.bincount(np.unique(times[rows], return_inverse=True)[1], counts, minlength=1).max())
