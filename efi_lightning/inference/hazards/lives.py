"""New times to an event under proportional hazards, for a simulation study."""

import numpy as np
import torch
from torch import Tensor

from efi_lightning.core.design import Equation
from efi_lightning.inference.hazards.risk_sets import RiskSets


def new_lives(data: Equation, fitted: Tensor, predictor: Tensor, rng: np.random.Generator) -> Tensor:
    """(row,), each after its row's entry, with the log hazard ratios `predictor`.

    The baseline is the table's own under the ratios `fitted`: Breslow's estimate, joined by straight lines and carried
    on at its mean rate. Strata share its shape, each at its own level.
    """
    sets, centre = RiskSets.of(data, np.zeros(len(fitted), int)), fitted.mean()
    steps = sets.log_totals((fitted - centre)[sets.order][None])[0].neg().exp()
    times, last = np.r_[0.0, np.unique(sets.stop[sets.events.numpy()])], 1e12
    hazard = np.r_[0.0, np.bincount(sets.slots.numpy(), steps.numpy()).cumsum()]
    times, hazard = np.r_[times, last * sets.stop.max()], np.r_[hazard, last * hazard[-1]]
    start = np.zeros(len(fitted)) if data.window is None else np.interp(data.window[:, 0].numpy(), times, hazard)
    rate = (predictor - centre).exp().numpy()
    if data.strata is not None:
        strata, expected = data.strata.index.numpy(), np.interp(data.y[:, 0].numpy(), times, hazard) - start
        seen = np.bincount(strata[sets.order[sets.events].numpy()], minlength=strata.max() + 1)
        rate *= ((seen + 1) / (np.bincount(strata, expected * (fitted - centre).exp().numpy()) + 1))[strata]
    return torch.as_tensor(np.interp(start + rng.exponential(size=len(rate)) / rate, hazard, times))
