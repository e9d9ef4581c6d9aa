"""Checking a classifier's draws against the score of its likelihood."""

import numpy as np
import torch

from efi_lightning.core.bias import Errors, Tolerance
from efi_lightning.core.diagnostics import Diagnostics
from efi_lightning.inference.classification.density import LogitDensity

SCORE_DRAWS = 6000  # at which the score is taken: each costs a pass over the rows, and fewer make a noisier check
# The likelihood only approximates the law of a classifier's draws.
SCORE_WIDTH, SCORE_CENTRE = Tolerance(0.08, 0.12), Tolerance(0.1, 0.2)
AMBIGUITY = 0.25  # in standard deviations


def errors_against_score(draws: np.ndarray, diagnostics: Diagnostics, density: LogitDensity) -> Errors:
    """By Stein's identities, `E[∇log q] = 0` and `E[(θ − θ₀) ∇log qᵀ] = −I`, which need no second sampler."""
    flat = torch.as_tensor(draws.reshape(-1, draws.shape[-1]))
    points = density.points(flat)
    deviations = points - points.mean(0)
    some = torch.linspace(0, len(points) - 1, min(len(points), SCORE_DRAWS)).long()
    # For a Gaussian q, the covariance times the score is the way from a draw to the centre of q.
    covariance = deviations.T @ deviations / len(points)
    pulls = density.parameters(density.score(points[some]) @ covariance).numpy()
    inwards = density.parameters(density.jacobian_score(points) @ covariance).numpy()
    spread = density.parameters(deviations[some]).numpy()
    sd = spread.std(0)
    width = np.sqrt(np.maximum(-(spread * (pulls - pulls.mean(0))).mean(0), 0)) / sd - 1
    # Classes do not settle the Jacobian. The centre may lie between the one with Jeffreys' form and the one with none.
    centre = -(pulls.mean(0) + spread.mean(0) + inwards) / sd
    leeway = np.clip(-inwards / sd, -AMBIGUITY, AMBIGUITY)
    centre -= np.clip(centre, np.minimum(leeway, 0), np.maximum(leeway, 0))
    error = np.sqrt(1 / np.minimum(diagnostics.ess_bulk, len(some)))
    return Errors(width, SCORE_WIDTH.excess(width, error), centre, SCORE_CENTRE.excess(centre, error))
