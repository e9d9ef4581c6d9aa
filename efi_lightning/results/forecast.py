"""Rows to predict that carry the fitted series on, and the report's plots of a series."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import torch
from scipy import special

from efi_lightning.core.design import Design, Equation
from efi_lightning.core.pictures import Picture, Series
from efi_lightning.core.suggest import counted, listing
from efi_lightning.formulas.calls import columns_of, label
from efi_lightning.formulas.clock import Clock
from efi_lightning.formulas.prepare import Prepared
from efi_lightning.results.caution import warn
from efi_lightning.results.record import FitRecord
from efi_lightning.results.serving import prepared_again

_MOST_SERIES, _MOST_POINTS, _MOST_AHEAD, _MOST_LAGS, _FEWEST_PAIRS = 4, 200, 20, 20, 8


def encoded(fit: FitRecord, data: Any, read: Mapping[str, Any] | None) -> tuple[Design, np.ndarray, pd.Index]:
    """`Encoder.encode`, for rows that may look back on the fitted ones."""
    serial = fit.encoder.parsed.serial
    (equation,), complete, index = fit.encoder.encode(data, read or {}, fit.frame if serial else None)
    if serial.lags and not complete.all():
        warn(
            f"{counted(int((~complete).sum()), 'row')} lacked a value or a lag, and got no prediction. A lag needs the "
            "row of that earlier time, among these rows or the fitted ones."
        )
    if serial.kind and equation.timeline is not None and equation.timeline.time.isfinite().any():
        equation = replace(equation, past=prepared_again(fit, "Forecasts").design[0])
    return (equation,), complete, index


def forecast(prepared: Prepared, bands: Callable[[Design], np.ndarray], level: float) -> list[Picture]:
    """Of the longest few series. `bands` gives (3, row, output) for new observations."""
    data, encoder, frame = prepared.design[0], prepared.encoder, prepared.frame
    serial, line, clock = encoder.parsed.serial, data.timeline, Clock(**encoder.learned.clock)
    name = None if serial.time is None else label(serial.time)
    if line is None or not (data.lagged or serial.kind == "ar") or clock.visits or (name and name not in frame):
        return []
    sizes, order = line.index.bincount(), line.order()
    chosen = (
        sizes.argsort(descending=True, stable=True)[: min(_MOST_SERIES, int((sizes > 0).sum()))].sort().values.tolist()
    )
    step = 1.0 if encoder.learned.whole_steps else float(np.nanmedian(line.gaps()))
    made = [*serial.added, *encoder.parsed.outcomes]
    series, ahead = [], step * np.arange(1, 1 + min(_MOST_AHEAD, max(3, int(sizes.max()) // 5)))
    for one in chosen:
        rows = order[line.index.numpy()[order] == one][-_MOST_POINTS:]
        new = frame.iloc[np.full(len(ahead), rows[-1])].drop(columns=made).reset_index(drop=True)
        new[encoder.parsed.outcomes[0]] = np.nan
        if name:
            new[name] = clock.later(new[name], ahead)
        (later,), complete, _ = encoder.encode(new, past=frame)
        if not complete.all():
            continue
        later = replace(later, past=data) if serial.kind else later
        times = line.origin + line.step * np.append(line.time.numpy()[rows], float(line.time[rows[-1]]) + ahead)
        points = np.column_stack([times[: len(rows)], data.y[rows, 0].numpy()]).tolist()
        series.append(Series(line.series[one], times[len(rows) :].tolist(), *bands((later,))[..., 0].tolist()))
        series[-1].points = points
    fixed = [name, *made, *columns_of(serial.subject, encoder.columns)]
    held = [
        column
        for column in dict.fromkeys([*encoder.predictors, *serial.sources(encoder.columns)])
        if column not in fixed
    ]
    caption = f"Each later observation, given the series so far, with its {level * 100:g}% interval."
    caption += f" It holds {listing(held)} at the last value." * bool(held)
    caption += f" These are {len(series)} of the {int((sizes > 0).sum()):,} series." * (
        len(series) < int((sizes > 0).sum())
    )
    return [Picture("forecast", "Forecast", caption, "curves", line.name, data.responses[0], series)] * bool(series)


def autocorrelation(data: Equation, residuals: pd.DataFrame, level: float) -> list[Picture]:
    line = data.timeline
    if line is None or (data.correlation and data.correlation.kind != "ar"):
        return []
    by_rows = data.correlation is not None and not data.correlation.whole_steps
    if by_rows:
        line = replace(line, time=torch.from_numpy(np.argsort(line.order())).double())
    sources = {lag: line.earlier(lag) for lag in range(1, 1 + min(_MOST_LAGS, max(3, len(line.time) // 4)))}
    sources = {lag: rows for lag, rows in sources.items() if (rows >= 0).sum() >= _FEWEST_PAIRS}
    if len(sources) < 2:
        return []

    def points(values: np.ndarray) -> list[list[float]]:
        values = (values - values.mean()) / values.std()
        return [[lag, float(np.mean((values * values[rows])[rows >= 0]))] for lag, rows in sources.items()]

    reach = special.ndtri((1 + level) / 2) / np.sqrt([(rows >= 0).sum() for rows in sources.values()])
    band = list(map(float, sources)), [0.0] * len(reach), (-reach).tolist(), reach.tolist()
    series = [Series("left by the model", *band, points(residuals["score"].to_numpy()))]
    caption = f"Each dot that is left by the model should lie within the band with a chance of about {level * 100:g}%."
    if data.correlation:
        series.append(Series("before ar(...)", [], [], [], [], points(residuals["residual"].to_numpy())))
    across = "rows apart" if by_rows else "steps apart"
    return [
        Picture("autocorrelation", "Autocorrelation of the residuals", caption, "curves", across, "correlation", series)
    ]
