"""Lags as columns of a table. Once they are there, a row no longer needs the rows before it."""

import ast
from dataclasses import replace

import numpy as np
import pandas as pd
import torch

from efi_lightning.core.errors import InputError
from efi_lightning.core.suggest import counted, listing, quoted
from efi_lightning.core.timeline import OFF_GRID, Timeline
from efi_lightning.formulas.calls import label
from efi_lightning.formulas.clock import Clock
from efi_lightning.formulas.columns import Columns
from efi_lightning.formulas.factors import Factors, Learned
from efi_lightning.formulas.serial import STEP, Lag, Serial
from efi_lightning.tables.table import Table, read_table


def add_lags(serial: Serial, table: Table, kept: np.ndarray) -> tuple[Clock, np.ndarray, list[str]]:
    """Give a fit's table its lags, from the rows that are `kept`.

    Returns the clock, the kept rows less those that have nothing to look back on, and what to say of that.
    """
    if set(serial.added) <= set(table.frame):  # These are a fit's own rows again.
        return Clock(), kept, []
    columns, available = Columns(table, kept), list(table.frame)
    table.require([*serial.placing(available), *serial.sources(available)])
    clock = Clock.of(serial, columns)
    line = clock.timeline(serial, columns)
    if not clock.grid:
        raise uneven(line, columns, "A lag")
    found, early = {STEP: pd.Series(line.time.numpy())}, np.zeros(len(columns), dtype=bool)
    for name, lag in serial.lags.items():
        sources = line.earlier(lag.steps)
        found[name] = _taken(_values(lag, columns), sources)
        early |= (sources < 0) & line.time.isfinite().numpy()
    if early.all():
        raise InputError(
            f"No row has {listing(list(serial.lags))}, as no series is long enough: the longest ends at "
            f"{columns.where(np.arange(len(columns)) == np.nanargmax(line.elapsed()))}."
        )
    _assign(table, columns, found)
    kept = kept.copy()
    kept[columns.positions[early]] = False
    step = "one row of the table" if serial.time is None else clock.describe(label(serial.time))
    within = f"within each {quoted(':'.join(map(label, serial.subject)))}" if serial.subject else "in one series"
    return (
        clock,
        kept,
        [
            f"A lag of 1 is {step}, {within}. {counted(int(early.sum()), 'row')} at a start or after a gap had nothing "
            "to look back on, and gave only earlier values."
        ],
    )


def add_later_lags(
    serial: Serial, clock: Clock, table: Table, past: pd.DataFrame | None, responses: list[str], outcomes: list[str]
) -> dict[str, np.ndarray]:
    """Give rows to predict the lags that they lack, from their own earlier rows or else from the fitted ones, `past`.

    `responses` are the lags of the response. For each, this returns the rows in which it is an earlier row's
    prediction. Its column has 0 there. `outcomes` are the response's columns.
    """
    columns = Columns(table, np.ones(len(table.frame), dtype=bool))
    wanted = {name: lag for name, lag in serial.lags.items() if name not in table.frame}
    if wanted:
        table.require(serial.placing(list(table.frame)))
    elif STEP in table.frame or serial.time is None:
        return {}
    line, before = clock.timeline(serial, columns), None
    # With no column of times, rows that have responses are a series of their own, and any others carry on the fit's.
    answered = any(columns[name].notna().any() for name in outcomes if name in table.frame)
    if past is not None and wanted and not (serial.time is None and answered):
        before = Columns(read_table(past, True, case=table.options.case), np.ones(len(past), dtype=bool))
        old = stored_timeline(serial, clock, before)
        if serial.time is None:
            both = old.followed_by(line)
            last = old.time.new_full((len(both.series),), -1.0).scatter_reduce(0, old.index, old.time, "amax")
            line = replace(line, time=line.time + 1 + last[both.index[len(past) :]])
    found, pending = {STEP: pd.Series(line.time.numpy())}, {}
    for name, lag in wanted.items():
        known = [(line, _values(lag, columns))]
        if before is not None:
            known.append((old, _values(lag, before)))
            same = {other: each.steps for other, each in serial.lags.items() if label(each.inner) == label(lag.inner)}
            known += [(replace(old, time=old.time - steps), before[other]) for other, steps in same.items()]
        found[name] = _looked_up(line, lag.steps, known, columns)
        if name in responses:
            pending[name] = found[name].isna().to_numpy() & (line.earlier(lag.steps) >= 0)
            found[name] = found[name].astype(np.float64).mask(pending[name], 0.0)
    _assign(table, columns, found)
    return pending


def drop_unfounded(line: Timeline, serial: Serial, pending: dict[str, np.ndarray], complete: np.ndarray) -> None:
    """A prediction that builds on an incomplete row is incomplete too."""
    links = np.array([np.where(rows, line.earlier(serial.lags[name].steps), -1) for name, rows in pending.items()])
    for row in line.order() if pending and not complete.all() else ():
        complete[row] &= all(source < 0 or complete[source] for source in links[:, row])


def stored_timeline(serial: Serial, clock: Clock, columns: Columns) -> Timeline:
    """That of a table which has its lags."""
    time = columns[STEP].to_numpy(np.float64) if STEP in columns.table.frame else np.full(len(columns), np.nan)
    return clock.timeline(serial, columns, time)


def uneven(line: Timeline, columns: Columns, what: str) -> InputError:
    order, gaps = line.order(), line.gaps()
    least = np.nanmin(gaps)
    odd = int(np.nanargmax(np.abs(gaps / least - (gaps / least).round())))
    rows = [columns.table.where(columns.positions[order[at]]) for at in (odd - 1, odd)]
    return InputError(
        f"{what} needs times that are whole steps apart, but {rows[0]} and {rows[1]} are {gaps[odd] / least:.3g} times "
        "as far apart as the nearest two. Number the times in a column, or use ar(...) of order 1, which takes any."
    )


def _looked_up(line: Timeline, steps: int, known: list[tuple[Timeline, pd.Series]], columns: Columns) -> pd.Series:
    """Each row's lag, from the first of the `known` values that is at its time."""
    given = [(each, values, values.notna().to_numpy()) for each, values in known]
    whole = line.take(slice(0))
    for each, _, rows in given:
        whole = whole.followed_by(each.take(torch.tensor(rows)))
    whole, count = whole.followed_by(line), len(whole.time)
    elapsed = whole.elapsed()[count:]
    if (off := np.abs(elapsed - elapsed.round()) > OFF_GRID).any():
        raise InputError(
            f"The time of {columns.where(off)} is not a whole number of steps from the others of its series."
        )
    twins = line.earlier(0)
    ambiguous = twins[(twins >= 0) & (twins != np.arange(len(twins)))]
    if (wrong := np.isin(line.earlier(steps), ambiguous)).any():
        raise InputError(
            f"The lag of {columns.where(wrong)} could come from several rows, which share one time. Predict each "
            "scenario by itself."
        )
    parts = [values[rows] for _, values, rows in given if rows.any()]
    sources = whole.earlier(steps)[count:]
    return _taken(pd.concat(parts) if parts else known[0][1], np.where(sources < count, sources, -1))


def _values(lag: Lag, columns: Columns) -> pd.Series:
    if isinstance(lag.inner, ast.Name) and lag.inner.id in columns.table.frame:
        values = columns[lag.inner.id]
        return values.astype(np.float64) if values.dtype.kind == "b" else values
    return pd.Series(Factors(columns, Learned(), training=True, remembers=False).numbers_where_present(lag.inner))


def _taken(values: pd.Series, sources: np.ndarray) -> pd.Series:
    """With a gap for the source −1."""
    return values.reset_index(drop=True).reindex(sources).reset_index(drop=True)


def _assign(table: Table, columns: Columns, found: dict[str, pd.Series]) -> None:
    places = np.full(len(table.frame), -1)
    places[columns.positions] = np.arange(len(columns))
    whole = {name: _taken(values, places).set_axis(table.frame.index) for name, values in found.items()}
    table.frame = table.frame.assign(**whole)
