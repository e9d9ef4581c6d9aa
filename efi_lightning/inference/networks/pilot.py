"""The first fit: a network for each fold of the rows, its prior from the evidence, and its width from held-out rows."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from efi_lightning.core.errors import InputError
from efi_lightning.core.progress import note
from efi_lightning.inference.networks.architecture import OUTPUT_SD, Architecture, Layers
from efi_lightning.inference.networks.descent import JITTER, Descent, factor
from efi_lightning.inference.networks.inputs import Inputs
from efi_lightning.inference.networks.losses import Loss, Squares
from efi_lightning.inference.networks.verdict import pattern

FOLDS = 6  # each network sees five sixths of the rows. More folds would waste fewer, at one network each
WIDTHS = (8, 16, 32)  # tried in turn. They double, since each try is a whole fit
MOST_WEIGHTS = 2500  # a step costs their cube
MOST_CHOSEN_WEIGHTS = 900  # the search for a width stops here. Only a width that the user gives goes further
_MOST_TRAINING_STEPS = 50  # bounds the cost of a fit that never settles
_FEWEST_STEPS = 14  # so that the prior is updated a few times before the fit can count as settled
_SETTLED_GAIN = 0.3  # the mean gain of a step, in log density, below which training stops
SUMMARY_ROWS = 500  # rows that stand for all in a median or a scale, so that its cost does not grow with the table
# The steps at which the prior and the noise are updated. The weights need a few to follow each update.
_FIRST_REVIEW, _REVIEW_EVERY = 4, 3
# An input must earn this many effective parameters before the evidence gives it much room.
_SCEPTICISM = 2.0
# At first the rows count for more than they should. Otherwise an input is switched off before its effect is found.
_FIRST_NOISE = 0.25
_LEAST_VARIANCE = 1e-8  # of the noise, as a share of the response's: float32 resolves no less

Own = Callable[[Sequence[int]], Architecture]
"""Makes a user's network for inputs that belong to these terms."""


@dataclass(frozen=True)
class CrossFit:
    """One network for each fold, fitted without that fold's rows.

    Attributes:
        weights, precision: (fold, weight), the fit and its prior.
        held: (row,), the output of the network that did not see the row.
        variance: (row,), its variance.
        pooled: (row,), the mean output of all the networks.
        noise: The variance of a row of unit weight, as held-out rows show it. It is 1 for any loss but squares.
        freedom: The effective number of parameters.
    """

    architecture: Architecture
    weights: Tensor
    precision: Tensor
    held: Tensor
    variance: Tensor
    pooled: Tensor
    noise: float
    freedom: float


def deal_folds(*keys: Tensor) -> Tensor:
    """Each row's fold. The folds are alike in the first key, and do not depend on the order of the rows."""
    order = np.lexsort([key.numpy() for key in reversed(keys)])
    hands = np.random.default_rng(0).permuted(np.tile(np.arange(FOLDS), (-(-len(order) // FOLDS), 1)), axis=1)
    folds = np.empty_like(order)
    folds[order] = hands.ravel()[: len(order)]
    return torch.from_numpy(folds)


@dataclass(frozen=True)
class Learner:
    """Fits one unknown function.

    Attributes:
        what: Its name in the line of progress.
        row_weight: (row,), precision weights. A row of weight 0 is only predicted.
    """

    what: str
    inputs: Inputs
    folds: Tensor
    loss: Loss
    row_weight: Tensor
    own: Own | None = None

    def choose(self) -> CrossFit:
        """Widen the network while it uses what it has, and while held-out rows do not speak against that."""
        if self.own is not None:
            return self.fit(self.own(self.inputs.terms))
        first, *wider = [self.inputs.width] if self.inputs.width else WIDTHS
        best = self.fit(Layers(self.inputs.terms, first))
        for width in wider:
            architecture = Layers(self.inputs.terms, width)
            if architecture.size > MOST_CHOSEN_WEIGHTS or not (best.freedom > 2 * width or self._misses(best)):
                break
            tried = self.fit(architecture)
            loss = self._surprise(tried) - self._surprise(best)
            # Too smooth a fit has a bias that its bands do not show, so a close call goes to the wider.
            if loss.mean() < 0.5 * loss.std() / math.sqrt(len(loss)):
                best = tried
            elif not self._misses(best):
                break
        return best

    def fit(self, architecture: Architecture) -> CrossFit:
        if architecture.size > MOST_WEIGHTS:
            raise InputError(
                f"A network of width {architecture.width} on {len(self.inputs.x)} columns has {architecture.size:,} "
                f"weights, and the limit is {MOST_WEIGHTS:,}. Use fewer columns, or a smaller net(..., width=)."
            )
        note(f"a network of {architecture.size} weights for {self.what}")
        used = self.row_weight > 0
        seen = (self.folds[used] != torch.arange(FOLDS)[:, None]) * self.row_weight[used]
        descent, freedom = self._train(architecture, self.inputs.x[:, used], self.loss.take(used), seen)
        tangent = architecture.tangent(descent.weights, descent.x)
        information = descent.loss.slopes(tangent.value)[1] * descent.row_weight
        roots = factor(tangent.curvature(information.double()), descent.precision)
        outputs, variance = architecture.value(descent.weights, self.inputs.x), torch.zeros(len(used))
        for fold, root in enumerate(roots):
            rows = self.folds == fold
            unseen = architecture.tangent(descent.weights[fold, None], self.inputs.x[:, rows])
            whitened = (
                torch.linalg.solve_triangular(root, part[0].double(), upper=False) for _, part in unseen.jacobians()
            )
            variance[rows] = torch.cat([part.square().sum(0) for part in whitened]).float()
        held, noise = outputs.gather(0, self.folds[None])[0], 1.0
        if isinstance(self.loss, Squares):
            # Each fold's own estimate of the noise is too small where it overfits. Held-out rows cannot be fooled.
            variance *= (descent.row_weight.sum(1) / seen.sum(1))[self.folds]
            squares = self.loss.deviance(held)[used] / (1 / self.row_weight[used] + variance[used])
            noise = max(float(squares.mean()), _LEAST_VARIANCE)
        pooled = outputs.mean(0)
        return CrossFit(
            architecture, descent.weights, descent.precision, held, variance * noise, pooled, noise, freedom
        )

    def again(self, fitted: CrossFit, **changes: Loss | Tensor) -> tuple["Learner", CrossFit]:
        """With another loss or other weights, at the width that was chosen."""
        learner = replace(self, **changes)  # type: ignore[arg-type]
        return learner, learner.fit(fitted.architecture)

    def scores(self, fitted: CrossFit) -> Tensor:
        """The held-out residual of each row that is used, over its sd."""
        used = self.row_weight > 0
        score, information = self.loss.take(used).slopes(fitted.held[used])
        spread = information * fitted.noise / self.row_weight[used] + information**2 * fitted.variance[used]
        return score / spread.sqrt()

    def own_share(self, fitted: CrossFit) -> float:
        """The share of a held-out residual's variance that is the network's error, and not noise."""
        own = (fitted.variance * self.row_weight)[self.row_weight > 0]
        return float((own / (own + fitted.noise)).mean())

    def importance(self, fitted: CrossFit) -> Tensor:
        """(input,): how much the function changes with each input, as a share of the most."""
        x = self.inputs.x[:, self.inputs.x.sum(0).argsort()[:: -(-self.inputs.x.shape[1] // SUMMARY_ROWS)]]
        other = x[:, torch.randperm(x.shape[1], generator=torch.Generator().manual_seed(0))]
        swapped = [torch.where(way[:, None], other, x) for way in torch.eye(len(x), dtype=torch.bool)]
        plain, *changed = (fitted.architecture.value(fitted.weights, rows).mean(0) for rows in (x, *swapped))
        moves = (torch.stack(changed) - plain).std(1)
        return moves / moves.max().clamp(min=1e-12)

    def _misses(self, fitted: CrossFit) -> bool:
        return pattern(self.inputs.x[:, self.row_weight > 0], self.scores(fitted)) is not None

    def _surprise(self, fitted: CrossFit) -> Tensor:
        used = self.row_weight > 0
        if not isinstance(self.loss, Squares):
            return self.loss.deviance(fitted.held)[used]
        return self.scores(fitted).square() + (fitted.noise / self.row_weight[used] + fitted.variance[used]).log()

    def _train(self, architecture: Architecture, x: Tensor, loss: Loss, seen: Tensor) -> tuple[Descent, float]:
        """Steps on the weights, with MacKay's updates of the prior and of the noise between them."""
        generator, groups = torch.Generator().manual_seed(0), architecture.groups
        variances, learnt = architecture.variances.expand(FOLDS, -1), ~architecture.floors.isnan()
        if self.inputs.prior:
            variances, learnt = (
                torch.where(architecture.floors == 0, variances / self.inputs.prior, variances),
                learnt & False,
            )
        else:  # A wider network starts rougher, since a smooth start may never find a quick wiggle.
            variances = torch.where(learnt, variances * max(1, architecture.width / WIDTHS[0]) ** 2, variances)
        start = 0.7 * variances[:, groups].sqrt() * torch.randn(FOLDS, len(groups), generator=generator)
        if not isinstance(loss, Squares):  # Far out, these losses are all but straight, and steps are short.
            start[:, architecture.last] *= 0.1
        first = 0.1 / float((1 / seen[seen > 0]).mean()) if isinstance(loss, Squares) else _FIRST_NOISE
        noise = torch.full((FOLDS, 1), first)
        anchor, damping = torch.zeros_like(start), torch.full((FOLDS,), 10.0)
        descent = Descent(
            architecture, x, loss, seen / noise, start, 1 / variances[:, groups], anchor, damping, generator
        )
        members, gain = torch.nn.functional.one_hot(groups, variances.shape[1]).float(), 0.0
        for step in range(_MOST_TRAINING_STEPS):
            descent.step()
            gain += float(descent.gain.median())
            if step < _FIRST_REVIEW or (step - _FIRST_REVIEW) % _REVIEW_EVERY:
                continue
            earned = _determined(descent) @ members
            freedom = earned.sum(1, keepdim=True)
            if step >= _FEWEST_STEPS and gain < _SETTLED_GAIN * _REVIEW_EVERY:
                break
            value, gain = architecture.value(descent.weights, x), 0.0
            if isinstance(loss, Squares):
                left = ((seen > 0).sum(1, keepdim=True) - freedom).clamp(min=5)
                noise = ((loss.deviance(value) * seen).sum(1, keepdim=True) / left).clamp(min=_LEAST_VARIANCE)
            else:
                noise = (2 * noise).clamp(max=1)
            descent.row_weight = seen / noise
            # An input that seems idle keeps room for an effect too small for these rows to show.
            unseen = 2 / OUTPUT_SD**2 / (loss.slopes(value)[1] * descent.row_weight).sum(1, keepdim=True)
            chosen = (descent.weights.square() @ members) / (earned + _SCEPTICISM) + unseen
            # A fold that is late to find an input's effect must not switch it off while the others use it.
            chosen = chosen.maximum(0.3 * chosen.quantile(0.8, 0))
            variances = torch.where(learnt, chosen.maximum(architecture.floors), variances)
            descent.precision = 1 / variances[:, groups]
        return descent, float(freedom.mean())


def _determined(descent: Descent) -> Tensor:
    """(network, weight): the share of each weight that the data determine, and not the prior."""
    ridge = descent.precision + JITTER[torch.float32] * descent.curvature.diagonal(dim1=1, dim2=2)
    root = factor(descent.curvature, descent.precision)
    inverse = torch.linalg.solve_triangular(root, torch.eye(root.shape[1]), upper=False)
    return (1 - ridge * inverse.square().sum(1)).nan_to_num(0.0).clamp(0, 1)
