"""Class responses: the discrepancy is a hinge, and Newton's method minimises its smooth form."""

import math
from collections.abc import Sequence
from typing import Self

import numpy as np
import torch
from torch import Tensor

from efi_lightning.core.bias import Comparison
from efi_lightning.core.diagnostics import Diagnostics
from efi_lightning.core.lu import solve
from efi_lightning.core.metric import Metric, project
from efi_lightning.core.newton import Trial, newton
from efi_lightning.core.outcome import Outcome
from efi_lightning.core.problem import ALL, Problem, Rows, Solution
from efi_lightning.inference.classification.density import LogitDensity
from efi_lightning.inference.classification.links import Binary, Link, Slopes, with_reference
from efi_lightning.inference.classification.yardstick import errors_against_score
from efi_lightning.inference.problems import MOST_PAIRS, STEP_SIZE

LAM = 3.0  # the noise law allows for the smoothing exactly, so a larger λ would only cost iterations
MOST_STEPS = 40  # of Newton's method: many, since only the rows near the hinge give it curvature
TOLERANCE = 0.3  # of the last step's mean move of the rows at the hinge, in units of its width 1/λ
MOST_BLUR = 0.8  # caps 1/λ below 1, where the smoothing would be all of the noise
IMPUTING_DRAWS = 500  # over which a missing label's chances are averaged, at one pass over those rows each


class ClassificationProblem(Problem):
    """The coordinates are each class's coefficients on orthonormal columns, less the pilot's.

    Args:
        x: (row, column), labelled or not.
        classes: Each row's class, or -1.
        point: The pilot, as a point of `density`.
    """

    basis: Tensor
    pairs: Tensor
    labels: Tensor
    pilot_scores: Tensor

    def __init__(
        self, names: Sequence[str], x: Tensor, classes: Tensor, link: Link, density: LogitDensity, point: Tensor
    ) -> None:
        super().__init__(names, len(point), len(x))
        self.link, self.channels, self._likelihood = link, link.channels, density
        self.columns, self.contrasts = x.shape[1], len(density.labels) - 1
        self._unlabelled = bool((classes < 0).any())
        self.lam = LAM
        self.chains = max(4, min(32, 2**15 // (self.rows * self.channels)))
        self.step_size = STEP_SIZE
        basis = density.whitening[: self.columns, : self.columns] @ x.T
        labels = (classes == torch.arange(self.contrasts + 1)[:, None]).float()
        scores = point.view(-1, self.columns) @ basis
        self.hold(by_row=True, basis=basis.float(), labels=labels[None], pilot_scores=scores[None].float())
        self._has_pairs = self.rows * self.columns**2 <= MOST_PAIRS
        if self._has_pairs:
            self.hold(by_row=True, pairs=(basis[:, None] * basis).flatten(0, 1).float())
        features = torch.cat([labels[1:].double() - labels[:1].double(), x.T])
        self.hold_pilot(density.parameters(point), density.whitening, features, basis.square().sum(0))

    def as_published(self) -> Self:
        published = self._with({})
        published.channels += isinstance(self.link, Binary) and self._unlabelled
        return published

    def report(self, coordinates: Tensor) -> Tensor:
        return self.unconstrained(coordinates).cpu()

    def _change(self, coordinates: Tensor, rows: Rows = ALL) -> Tensor:
        """The scores less the pilot's, from coordinates (table, chain, 1 or row, coordinate)."""
        basis, by_class = self.basis[..., rows], coordinates.unflatten(-1, (self.contrasts, self.columns))
        if by_class.shape[2] == 1:
            return torch.bmm(by_class.flatten(1, 3), basis).unflatten(1, (-1, self.contrasts))
        return torch.einsum("tcnkp,tpn->tckn", by_class, basis)

    def _base(self, offset: Tensor | None) -> Tensor:
        return self.pilot_scores if offset is None else self.pilot_scores + self._change(offset)

    def _parts(self, latent: Tensor, coordinates: Tensor, rows: Rows) -> tuple[Tensor, Tensor, Tensor]:
        scores = self.pilot_scores[..., rows] + self._change(coordinates, rows)
        return scores, latent.unflatten(-1, (self.channels, -1)), self.labels[..., rows]

    def discrepancy(self, latent: Tensor, coordinates: Tensor, lam: float, rows: Rows = ALL) -> Tensor:
        return self.link.smooth(*self._parts(latent, coordinates, rows), lam) / lam

    def raw_discrepancy(self, latent: Tensor, unconstrained: Tensor, rows: Rows = ALL) -> Tensor:
        return self.link.hinge(*self._parts(latent, self.coordinates(unconstrained).float(), rows))

    def _hessian(self, weights: Tensor) -> Tensor:
        """(table, chain, coordinate, coordinate), from weights (table, chain, pair of classes, row)."""
        if self._has_pairs:
            blocks = project(weights.flatten(1, 2), self.pairs)
        else:
            blocks = torch.stack(
                [(self.basis * w[:, None]) @ self.basis.mT for w in weights.flatten(1, 2).unbind(1)], 1
            )
        blocks = blocks.reshape(*weights.shape[:2], self.contrasts, self.contrasts, self.columns, self.columns)
        return blocks.transpose(3, 4).reshape(*weights.shape[:2], self.size, self.size)

    def solve(
        self, latent: Tensor, start: Tensor, lam: float, steps: int | None, offset: Tensor | None = None
    ) -> Solution:
        total = self.shard.total
        noise = latent.unflatten(-1, (self.channels, -1))
        base = self._base(offset)

        def evaluate(point: Tensor) -> Trial[tuple[Slopes, Tensor, Tensor]]:
            slopes = self.link.slopes(self._change(point[:, :, None]).add_(base), noise, self.labels, lam)
            gradient = total(project(slopes.gradient.flatten(1, 2), self.basis)).reshape(point.shape) * lam
            hessian = total(self._hessian(slopes.hessian)) * lam**2
            step = -solve(hessian, gradient)
            # The rows at the hinge have a total weight of about Σ d, and the decrement is their weighted move.
            loss = total(slopes.loss.sum(-1))
            error = ((step * gradient).sum(-1).abs() / (loss.clamp(max=self.rows) + 1) * 2).sqrt() / TOLERANCE
            return Trial(step, error, (slopes, hessian, loss), loss)

        point, trial = newton(evaluate, start, steps or MOST_STEPS, fixed=steps is not None)
        slopes, hessian, loss = trial.extra
        force = self.link.push(slopes, self._change(lam * trial.step[:, :, None]), self.labels).mul_(lam)
        if steps is None:
            loss = loss.masked_fill(~(trial.error <= 1), math.inf)
        return Solution(point + trial.step, force.flatten(2), loss / lam, hessian)

    def initial_latent(self, chains: int, lam: float, generator: torch.Generator) -> Tensor:
        """Gumbel noise, conditioned on the true class having the largest utility at the pilot."""
        scores = with_reference(self.pilot_scores).double()
        shape = (self.tables, chains, *scores.shape[2:])
        waits = torch.empty(shape, dtype=torch.float64).exponential_(generator=generator)
        # In exponential form, class k arrives at the rate exp(score k), and the true class arrives first.
        first = (waits * self.labels).sum(2, keepdim=True) * torch.softmax(scores, dim=2)
        noise = -(first + waits * (1 - self.labels)).clamp(min=1e-30).log()
        return self.link.from_gumbel(noise).flatten(2).float()

    def metric(self, lam: float) -> Metric:
        across = (self.link.stiffness * lam**2 + 1) ** -0.5
        return Metric(across, slowest=0.6 * across)

    def add_score(self, force: Tensor, latent: Tensor, lam: float | None) -> Tensor:
        rows = self.by_row(latent)
        self.by_row(force).add_(self.link.score(rows, 0.0 if lam is None else min(1 / lam, MOST_BLUR)))
        return force

    def compare(self, draws: np.ndarray, diagnostics: Diagnostics) -> Comparison:
        errors = errors_against_score(draws, diagnostics, self._likelihood)
        return Comparison(errors, "the likelihood", "With few rows for each coefficient, add model.ridge=1.")


def impute_labels(x: Tensor, outcome: Outcome) -> None:
    """Give the outcome the chances of the classes of rows `x`, which have no label."""
    if not len(x):
        return
    draws = outcome.draws.reshape(-1, len(outcome.names))
    some = torch.as_tensor(draws[:: max(1, len(draws) // IMPUTING_DRAWS)]).unflatten(-1, (-1, x.shape[1]))
    chances = sum(torch.softmax(with_reference(theta @ x.T), dim=0) for theta in some)
    outcome.imputed = np.asarray(chances).T / len(some)
