"""The pilot of a classifier: penalised maximum likelihood, and whether a plane separates the classes."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from efi_lightning.core.newton import Trial, newton, solve
from efi_lightning.families.classification.density import LogitDensity


def maximise(density: LogitDensity, steps: int) -> Tensor | None:
    """The maximum by Newton's method, or None if it is still running off after `steps` steps."""

    def evaluate(point: Tensor) -> Trial[None]:
        gradient = density.score(point)
        step = solve(density.information(point[0]) + density.penalty, gradient)
        change = step.unflatten(-1, (-1, len(density.basis))) @ density.basis
        return Trial(step, change.abs().amax((-2, -1)) / 1e-5, None, -density.log_prob(point))

    point, trial = newton(evaluate, torch.zeros(1, len(density.penalty), dtype=torch.float64), steps)
    return (point + trial.step)[0] if trial.error <= 1 else None


def separating_columns(x: Tensor, classes: Tensor, count: int, names: Sequence[str]) -> list[str] | None:
    """The columns of a sparse direction in which no row's fit gets worse and some row's improves, if there is one."""
    from scipy import optimize, sparse

    spread = x.std(0)
    centred = x - x.mean(0) * (spread > 0) if (spread == 0).any() else x
    columns = (centred / centred.square().mean(0).sqrt()).numpy()
    own = np.eye(count)[classes.numpy()]
    margins = sparse.vstack(
        [
            sparse.hstack([sparse.csr_array(columns * (own[:, [k]] - (k == rival))) for k in range(1, count)])
            for rival in range(count)
        ]
    )
    bounds = sparse.vstack([margins, sparse.csr_array(margins.sum(0).reshape(1, -1))])
    limits = np.zeros(bounds.shape[0])
    limits[-1] = -len(x)
    result = optimize.linprog(np.ones(2 * bounds.shape[1]), A_ub=sparse.hstack([-bounds, bounds]), b_ub=limits)
    if result.status != 0:
        return None
    weight = result.x.reshape(-1, len(names)).max(0)
    used = [name for name, w, s in zip(names, weight, spread, strict=True) if w > 1e-6 * weight.max() and s > 0]
    return used or list(names[:1])
