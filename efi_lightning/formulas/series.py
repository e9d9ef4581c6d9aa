"""The parts of an equation that tie its rows together: their timeline, their errors' correlation and the recursion."""

import ast
from dataclasses import asdict, replace
from itertools import combinations

import numpy as np

from efi_lightning.core.design import Correlation, Equation
from efi_lightning.core.errors import InputError
from efi_lightning.core.suggest import counted, quoted
from efi_lightning.core.timeline import Timeline
from efi_lightning.formulas import syntax
from efi_lightning.formulas.calls import columns_in, label
from efi_lightning.formulas.clock import Clock
from efi_lightning.formulas.columns import Columns
from efi_lightning.formulas.factors import Factors
from efi_lightning.formulas.formula import ParsedEquation
from efi_lightning.formulas.lags import stored_timeline, uneven
from efi_lightning.formulas.serial import Serial

MOST_VISITS = 12  # which have 78 variances and covariances
NEIGHBOURS = 0.25  # the share of gaps that must be one step, for the data to tell a negative ar1 from a positive one


def with_series(equation: Equation, parsed: ParsedEquation, factors: Factors) -> Equation:
    serial, columns, learned = parsed.serial, factors.columns, factors.learned
    if not serial:
        return equation
    if factors.training and not serial.lags:
        learned.clock = asdict(Clock.of(serial, columns))
    clock = Clock(**learned.clock)
    line = stored_timeline(serial, clock, columns) if serial.lags else clock.timeline(serial, columns)
    equation = replace(equation, timeline=line, lagged=lagged_responses(parsed))
    if factors.training and columns.frequencies is not None:
        raise InputError("A row of a series has one time, so it cannot stand for several. Remove frequencies=.")
    if serial.kind is None:
        return equation
    if factors.training and serial.kind == "unstructured":
        _check_visits(line, columns)
    elif factors.training:
        _check_length(equation, serial, clock, columns)
        gaps = line.gaps()
        learned.whole_steps = bool(clock.grid and (serial.order > 1 or np.mean(gaps[gaps > 0] < 1.5) >= NEIGHBOURS))
        factors.notices.append(_notice(serial, clock, line, learned.whole_steps))
    return replace(equation, correlation=Correlation(serial.kind, serial.order, learned.whole_steps))


def lagged_responses(parsed: ParsedEquation) -> dict[str, int]:
    """The steps of each lag that is the response's. The recursion is linear, so each must be a term of its own."""
    lags = parsed.serial.lags
    own = {name: lag for name, lag in lags.items() if not set(columns_in(lag.inner, ())).isdisjoint(parsed.outcomes)}
    response = parsed.left.responses[0]
    for name, lag in own.items():
        uses = [node for tree in parsed.trees for node in ast.walk(tree) if getattr(node, "id", None) == name]
        alone = any(len(term) == 1 and label(term[0]) == name for term in parsed.terms.fixed)
        if parsed.left.kind or label(lag.inner) != label(response) or not alone or len(uses) > 1:
            raise InputError(
                f"{quoted(name)} looks back on the response. That needs model=linear with a plain response, and the "
                f"lag as a term of its own, written as the response is: {syntax.lag_name(response, lag.steps)}."
            )
    return {name: lag.steps for name, lag in own.items()}


def _check_length(equation: Equation, serial: Serial, clock: Clock, columns: Columns) -> None:
    line, order = equation.timeline, serial.order
    assert line is not None
    sizes = line.index.bincount()
    spare = len(line.time) - len(equation.unknowns or [name for names in equation.terms.values() for name in names])
    if sizes.max() <= order or spare < order + 2:
        rows = line.order()[line.index.numpy()[line.order()] == int(sizes.argmax())]
        first, last = (columns.table.where(columns.positions[row]) for row in rows[[0, -1]])
        raise InputError(
            f"The {'longest ' * (len(sizes) > 1)}series has {counted(len(rows), 'row')}, from {first} to {last}, which "
            f"is too short for errors of order {order} beside these terms. "
            + ("Lower the order." if order > 1 else "Remove ar(...), or use more rows.")
        )
    if order > 1 and not clock.grid:
        raise uneven(line, columns, f"Order {order}")


def _check_visits(line: Timeline, columns: Columns) -> None:
    visits, time = line.visits, line.time.long().numpy()
    if not 2 <= len(visits) <= MOST_VISITS:
        raise InputError(
            f"unstructured(...) takes 2 to {MOST_VISITS} visits, and {quoted(line.name)} has {len(visits):,}. For many "
            f"times, or times that differ between subjects, write ar({syntax.typed(line.name)} | subject)."
        )
    seen = np.zeros((len(line.series), len(visits)), dtype=bool)
    seen[line.index.numpy(), time] = True
    for one, other in combinations(range(len(visits)), 2):
        if not (seen[:, one] & seen[:, other]).any():
            first, second = (
                f"{visits[at]} (as in {columns.where(time == at)})" if seen[:, at].any() else visits[at]
                for at in (one, other)
            )
            raise InputError(
                f"No subject has both {line.name} {first} and {second}, so their correlation cannot be estimated. "
                "Leave one out with subset=, or use ar(...)."
            )


def _notice(serial: Serial, clock: Clock, line: Timeline, whole: bool) -> str:
    assert serial.time is not None
    step, count = clock.describe(label(serial.time)), len(line.index.unique())
    series = "one series" if count == 1 else f"{count:,} series"
    if whole:
        return f"The errors are autoregressive in {series}. One step is {step}."
    typical = float(np.nanmedian(line.gaps()))
    return (
        f"The errors are autoregressive in {series}, at uneven times. ar1 is their correlation over {step}, and is "
        f"positive. That of typical neighbours is ar1^{typical:.3g}."
    )
