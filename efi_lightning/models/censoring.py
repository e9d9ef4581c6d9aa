"""New responses, recorded as a table's own were: what a simulation study of censored data needs."""

import math
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from efi_lightning.core.design import Equation, Limits
from efi_lightning.inference.kaplan_meier import kaplan_meier
from efi_lightning.inference.laws.base import Observed


def recorded_like(data: Equation, y: Tensor, rng: np.random.Generator, step: float = 0.0) -> Equation:
    """`step` is the gap between possible responses."""
    limits = data.limits
    assert limits is not None
    if limits.kind == "rounded":
        assert limits.step is not None
        low = ((y - limits.low[0]) / limits.step).floor() * limits.step + limits.low[0]
        high = low + limits.step
    elif limits.kind == "between":
        low, high = _inspected(limits, y, step)
    else:
        floor = torch.full_like(y, -math.inf) if limits.floor is None else limits.floor
        ceiling = _follow_up(limits, rng) if limits.ceiling is None else limits.ceiling
        low = torch.where(y <= floor, -math.inf, y.minimum(ceiling))
        high = torch.where(y >= ceiling, math.inf, y.maximum(floor))
    recorded = Observed(low, high, low).recorded()
    return replace(data, y=recorded[:, None], limits=replace(limits, low=low, high=high))


def _follow_up(limits: Limits, rng: np.random.Generator) -> Tensor:
    """When each row would have been censored. An event hides that, so it is drawn from the later censoring times."""
    time, censored = limits.low.numpy(), limits.high.isinf().numpy()
    times, left = kaplan_meier(time, censored)
    reached = np.append(1.0, left)[np.searchsorted(times, time, side="left")]
    drawn = np.append(times, math.inf)[np.searchsorted(-left, -reached * rng.random(len(time)))]
    return torch.as_tensor(np.where(censored, time, drawn))


def _inspected(limits: Limits, y: Tensor, step: float) -> tuple[Tensor, Tensor]:
    """As if every row that has a range were inspected at all the ends that occur. The others are seen exactly."""
    exact = limits.low == limits.high
    ends = torch.cat([limits.low[~exact], limits.high[~exact] + step, y.new_tensor([-math.inf, math.inf])]).unique()
    place = torch.searchsorted(ends, y + step / 2).clamp(1, len(ends) - 1)
    return torch.where(exact, y, ends[place - 1]), torch.where(exact, y, ends[place] - step)
