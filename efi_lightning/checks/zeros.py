"""Whether counts have more zeros than their law gives."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import torch
from scipy import special
from torch import Tensor

from efi_lightning.core.design import Equation
from efi_lightning.core.residuals import scoring_noise
from efi_lightning.models.base import Model

CHANCE = 0.004  # of a false alarm
VISIBLE = 0.02  # a share of the rows
TABLES, MOST_VALUES = 400, 400_000


def excess_zeros(
    model: Model, whole: Equation, theta: Mapping[str, Tensor], rows: np.ndarray
) -> tuple[int, float] | None:
    """The numbers of zeros seen and expected, if some of the `rows` show too many.

    The fit has followed the total count, so tables are simulated at θ and compared at the same total.
    """
    counts = model.reading.left == "counts" or (whole.trials is not None and whole.trials.max() > 1)
    modelled = any(name.partition(":")[0] == "zero" for name in (*theta, *whole.fixed))
    if not counts or modelled or whole.features & {"limits", "window", "errors"} or not model.identified:
        return None
    data = replace(whole, frequencies=None).take(torch.from_numpy(rows))
    y, tables = data.y[:, 0].numpy(), min(TABLES, MOST_VALUES // len(rows))
    if np.mean(y == 0) < VISIBLE:
        return None
    repeated = {name: values.expand(tables, *values.shape[1:]) for name, values in theta.items()}
    new = model.predict((data,), repeated, "observation", scoring_noise()).numpy()
    zeros, totals = (new == 0).sum(1), new.sum(1) - y.sum()
    basis = np.column_stack([np.ones(tables), totals / max(totals.std(), 1.0)])
    line = np.linalg.lstsq(basis, zeros)[0]
    expected, variance = max(line[0], 0.0), np.var(zeros - basis @ line) + 0.25
    # A few zeros are a rare count, whose tail is longer than a normal one: Poisson's, scaled to the variance.
    seen, scale = int((y == 0).sum()), min(1.0, variance / max(expected, 0.25))
    chance = special.gammainc((seen - 0.5) / scale + 0.5, max(expected, 0.25) / scale)
    if chance >= CHANCE or seen - expected < VISIBLE * len(y):
        return None
    frequencies = torch.ones_like(whole.y[:, 0]) if whole.frequencies is None else whole.frequencies
    total = int(frequencies @ (whole.y[:, 0] == 0).double())
    return total, expected * total / seen
