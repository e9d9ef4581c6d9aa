"""Errors that carry a series on, and those of a series that is simulated anew."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from efi_lightning.core.errors import InputError
from efi_lightning.core.timeline import OFF_GRID, Timeline
from efi_lightning.inference.serial.structures import WIDEST, Autoregression, Structure
from efi_lightning.inference.serial.windows import recur

CELLS = 2**21
FARTHEST = 2000  # steps of an autoregression of higher order, beyond which the series so far is taken to say nothing


def fresh(structure: Structure, state: Tensor, line: Timeline, rng: np.random.Generator) -> Tensor:
    """(point, row)."""
    noise = rng.standard_normal((len(state), len(line.time)))
    return _solved(structure, state, line, line.order(), np.zeros(len(line.time), dtype=bool), noise)


def errors(
    structure: Structure,
    state: Tensor,
    line: Timeline,
    past: Timeline | None,
    seen: Callable[[Tensor], Tensor],
    rng: np.random.Generator | None,
) -> Tensor:
    """(point, row): new errors, or with no `rng` their means, given the fitted rows that they follow.

    `seen` gives the errors of some of the `past` rows.
    """
    found = state.new_zeros(len(state), len(line.time))
    if rng is not None:
        variances = structure.covariance(state, line.time.nan_to_num(0.0)[:, None])[..., 0, 0]
        found = variances.sqrt() * torch.from_numpy(rng.standard_normal(found.shape))
        if structure.has_scale and line.time.isnan().any():
            raise InputError(
                f"Each visit has its own sigma, so an observation needs one of the fitted values of '{line.name}'."
            )
    if past is None:
        return found
    both, count = past.followed_by(line), len(past.time)
    index, time = both.index.numpy(), both.time.numpy()
    last = np.full(len(both.series), np.inf)
    last[index[:count]] = -np.inf
    np.maximum.at(last, index[:count], time[:count])
    later = both.earlier(0)[count:] >= count if structure.has_scale else time[count:] > last[index[count:]] + 1e-9
    later &= np.isfinite(last[index[count:]])
    if not later.any():
        return found
    series, ahead = index[count:][later], time[count:][later] - last[index[count:][later]]
    filled = np.empty((0, 2))
    if isinstance(structure, Autoregression) and structure.whole_steps:
        if (off := np.abs(ahead - ahead.round()) > OFF_GRID * np.maximum(1, ahead / 20)).any():
            raise InputError(
                f"The fitted series moves in whole steps, and a row to predict lies {ahead[off][0]:.3g} steps beyond "
                "its end."
            )
        ahead = ahead.round()
        if structure.order > 1:  # With no gaps, each window stays as short as the order.
            ahead = ahead.clip(max=FARTHEST)
            filled = np.array(
                [(one, step) for one in np.unique(series) for step in range(1, int(ahead[series == one].max()))]
            )
    new, places = np.unique(
        np.vstack([np.column_stack([series, ahead]), filled.reshape(-1, 2)]), axis=0, return_inverse=True
    )
    old = past.order()
    old = old[np.isin(index[old], series)]
    from_end = np.searchsorted(index[old], index[old], side="right") - np.arange(len(old))
    old = old[from_end <= (1 if getattr(structure, "order", 0) == 1 else WIDEST)]
    own = np.concatenate([index[old], new[:, 0].astype(int)])
    joined = replace(
        both,
        index=torch.from_numpy(own),
        time=torch.from_numpy(np.concatenate([time[old], last[own[len(old) :]] + new[:, 1]])),
    )
    known = np.arange(len(own)) < len(old)
    shape = len(state), len(new)
    values = np.hstack(
        [seen(torch.from_numpy(old)).numpy(), np.zeros(shape) if rng is None else rng.standard_normal(shape)]
    )
    solved = _solved(structure, state, joined, np.lexsort([joined.time.numpy(), ~known, own]), known, values)
    found[:, later] = solved[:, len(old) + places[: len(series)]]
    return found


def _solved(
    structure: Structure, state: Tensor, line: Timeline, order: np.ndarray, known: np.ndarray, values: np.ndarray
) -> Tensor:
    """The errors whose innovations are `values`. Those of the `known` rows are `values` themselves."""
    windows, unknown = structure.windows(line, order).take(order[~known[order]]), ~known[order]
    width, parts = windows.places.shape[1], []
    for points in torch.arange(len(state)).split(max(1, CELLS // (len(order) * width))):
        band = np.zeros((len(points), len(order), width))
        band[..., 0] = 1
        band[:, unknown] = structure.taps(state[points], windows).numpy()[:, windows.places]
        parts.append(recur(band, values[points.numpy()][:, order]))
    return torch.from_numpy(np.concatenate(parts)[:, np.argsort(order)])
