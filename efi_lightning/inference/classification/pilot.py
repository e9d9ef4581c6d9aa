"""The pilot of a classifier: penalised maximum likelihood."""

import torch
from torch import Tensor

from efi_lightning.core.lu import solve
from efi_lightning.core.newton import Trial, newton
from efi_lightning.inference.classification.density import LogitDensity


def maximise(density: LogitDensity, steps: int) -> Tensor | None:
    """The maximum by Newton's method, or None if it is still running off after `steps` steps."""

    def evaluate(point: Tensor) -> Trial[None]:
        gradient = density.score(point)
        step = solve(density.information(point[0]) + density.penalty, gradient)
        change = step.unflatten(-1, (-1, len(density.basis))) @ density.basis
        return Trial(step, change.abs().amax((-2, -1)) / 1e-5, None, -density.log_prob(point))

    point, trial = newton(evaluate, torch.zeros(1, len(density.penalty), dtype=torch.float64), steps)
    return (point + trial.step)[0] if trial.error <= 1 else None
