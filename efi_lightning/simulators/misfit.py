"""Whether the simulator can produce tables like the observed one. T always finds some θ, so it cannot tell."""

from collections.abc import Sequence

import numpy as np

from efi_lightning.core.design import Equation
from efi_lightning.core.pictures import Picture, Series

_FALSE_ALARMS = 0.005
_FEWEST = 30  # simulated tables
_MOST_NAMED = 4
_MOST_POINTS, _MOST_RESPONSES = 400, 4  # in the plots


def unusual(observed: np.ndarray, simulated: np.ndarray) -> np.ndarray:
    """(statistic,): those that are farther out than the farthest statistic of nearly every simulated table."""
    if len(simulated) < _FEWEST:
        return np.zeros(len(observed), bool)
    low, middle, high = np.quantile(simulated, [0.025, 0.5, 0.975], axis=0)
    gaps = np.vstack([observed, simulated]) - middle
    # Each side has its own scale, which is never 0 even for a statistic that seldom varies.
    scale = np.maximum(np.where(gaps < 0, middle - low, high - middle), simulated.std(0) + 1e-4 * (1 + np.abs(middle)))
    distances = np.abs(gaps) / scale
    return distances[0] > np.quantile(distances[1:].max(1), 1 - _FALSE_ALARMS, method="higher")


def features_named(chosen: np.ndarray, labels: Sequence[str]) -> str:
    """Any statistics past the standard ones are the user's."""
    names = [
        labels[i] if i < len(labels) else f"summary {i - len(labels) + 1}" for i in np.flatnonzero(chosen).tolist()
    ]
    *others, last = list(dict.fromkeys(names))[:_MOST_NAMED]
    return " and ".join(filter(None, [", ".join(others), last]))


def pictures(data: Equation, y: np.ndarray, simulated: np.ndarray) -> list[Picture]:
    """The data, (row, response), among tables simulated at the estimate: row by row, and sorted."""
    if len(simulated) < _FEWEST or data.levels:
        return []
    rows, found = len(y), []
    varying = [place for place in range(data.x.shape[1]) if len(data.x[:, place].unique()) > 2]
    along = data.names[varying[0]] if len(varying) == 1 and data.x.shape[1] <= 2 and not data.groups else None
    position = data.x[:, varying[0]].numpy() if along else np.arange(1.0, rows + 1)
    shown = np.unique(np.linspace(0, rows - 1, _MOST_POINTS).round().astype(int))
    order = np.argsort(position, kind="stable")[shown]
    for place, name in enumerate(data.responses[:_MOST_RESPONSES]):
        own, tables, suffix = y[:, place], simulated[..., place], f":{name}" * (len(data.responses) > 1)
        band = f"The band holds 95% of {len(tables)} tables simulated at the estimate, and the line is their median."
        found += [
            Picture(
                f"simulated{suffix}",
                f"The data among simulated tables: {name}",
                f"{band} About one point in twenty should lie outside it.",
                "curves",
                along or "row",
                name,
                [_series(position[order], own[order], tables[:, order])],
            ),
            Picture(
                f"sorted{suffix}",
                f"The same, with each table sorted: {name}",
                f"{band} A long run of points outside it shows a law of another shape.",
                "curves",
                "share of rows below",
                name,
                [_series((shown + 0.5) / rows, np.sort(own)[shown], np.sort(tables)[:, shown])],
            ),
        ]
    return found


def _series(x: np.ndarray, own: np.ndarray, tables: np.ndarray) -> Series:
    middle, lower, upper = np.quantile(tables, [0.5, 0.025, 0.975], axis=0).tolist()
    return Series("", x.tolist(), middle, lower, upper, points=np.column_stack([x, own]).tolist())
