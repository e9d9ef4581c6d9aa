"""How scores and noise decide a class, and the hinge that measures a wrong decision.

Scores are (table, chain, class − 1, row), as the first class scores 0. Latent values are (table, chain, channel,
row). Labels are one-hot, (table, 1, class, row), and all zero where the label is missing.

The hinge is smoothed at the scale 1/λ, so that it has a Hessian. That is the same as adding noise of the model's own
law at the scale 1/λ, the *blur*. Z has the law that makes up the rest, so the class probabilities are exact.
"""

import math
from functools import lru_cache
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad, softplus

LABEL_SOFTNESS = 1 / 50  # the paper's τ, in tanh(v / τ)
GRID = (-3.0, 12.0, 1500)  # first value, last value and intervals of a tabulated score
ANGLES = 400  # nodes of the quadrature over Kanter's angle. It is done once for a table, so they can be many


class Slopes(NamedTuple):
    """Of λd in λ × the scores: its value (…, row), gradient (…, class − 1, row) and Hessian (…, pair, row)."""

    loss: Tensor
    gradient: Tensor
    hessian: Tensor
    chance: Tensor


@lru_cache(maxsize=4)
def _stable_score(blur: float, device: torch.device, dtype: torch.dtype) -> Tensor:
    """The score, on a grid, of the law that becomes Gumbel when the smoothing adds its own Gumbel noise.

    That is `blur` times the log of a positive stable variable. By Kanter's representation it is a mixture, over a
    uniform angle, of Gumbel laws with the scale `1 − blur`.
    """
    angle = (torch.arange(ANGLES, dtype=torch.float64) + 0.5) / ANGLES
    # The right tail comes from angles close to π, so the nodes crowd there.
    angle, weight = math.pi * (1 - (1 - angle) ** 4), (1 - angle) ** 3
    place = blur * (blur * angle).sin().log() + (1 - blur) * ((1 - blur) * angle).sin().log() - angle.sin().log()
    z = (torch.linspace(GRID[0], GRID[1], GRID[2] + 1, dtype=torch.float64)[:, None] - place) / (1 - blur)
    shares = torch.softmax(weight.log() - z - z.neg().exp(), dim=1)
    return ((shares * z.neg().expm1()).sum(1) / (1 - blur)).to(device, dtype)


def with_reference(scores: Tensor) -> Tensor:
    return pad(scores, (0, 0, 1, 0))


class Link:
    channels = 1
    stiffness = 0.25  # the largest curvature of λd in Z, over λ²

    def score(self, latent: Tensor, blur: float) -> Tensor:
        """`∇ log π₀` of the law that becomes logistic when the smoothing adds its own logistic noise.

        That law's density is proportional to `1 / (cosh z + cos(π blur))`.
        """
        half = latent.sigmoid().sub_(0.5)  # half of tanh(z / 2), which takes ten times as long
        sharpness = math.cos(math.pi * blur / 2) ** 2
        return half.div_(half.square().mul_(2 * sharpness - 2).sub_(sharpness / 2))

    def from_gumbel(self, noise: Tensor) -> Tensor:
        """The latent values that go with one Gumbel variable for each class."""
        return noise[:, :, :1] - noise[:, :, 1:2]

    def smooth(self, scores: Tensor, latent: Tensor, labels: Tensor, lam: float) -> Tensor:
        """λd, smoothed."""
        raise NotImplementedError

    def hinge(self, scores: Tensor, latent: Tensor, labels: Tensor) -> Tensor:
        """d itself."""
        raise NotImplementedError

    def slopes(self, scores: Tensor, latent: Tensor, labels: Tensor, lam: float) -> Slopes:
        raise NotImplementedError

    def push(self, slopes: Slopes, change: Tensor, labels: Tensor) -> Tensor:
        """The gradient of `−d` in Z, to first order after λ × the scores have moved by `change`."""
        raise NotImplementedError


class Binary(Link):
    """y = 1 when z < score, with logistic z."""

    def smooth(self, scores: Tensor, latent: Tensor, labels: Tensor, lam: float) -> Tensor:
        sign = labels[:, :, 1:] - labels[:, :, :1]
        return (softplus(lam * sign * (latent - scores)) * sign.abs())[:, :, 0]

    def hinge(self, scores: Tensor, latent: Tensor, labels: Tensor) -> Tensor:
        sign = labels[:, :, 1:] - labels[:, :, :1]
        if latent.shape[2] == 2:  # the second channel is the paper's latent label
            sign = torch.where(sign == 0, torch.tanh(latent[:, :, 1:] / LABEL_SOFTNESS), sign)
        return torch.relu(sign * (latent[:, :, :1] - scores))[:, :, 0]

    def slopes(self, scores: Tensor, latent: Tensor, labels: Tensor, lam: float) -> Slopes:
        sign = labels[:, :, 1:] - labels[:, :, :1]
        # The bound keeps denormal numbers, which are slow, out of the sums.
        wrong = (latent - scores).mul_(lam * sign).clamp_(min=-30).sigmoid_().mul_(sign.abs())
        right = 1 - wrong
        return Slopes(right.log().neg_()[:, :, 0], wrong * -sign, right.mul_(wrong), wrong)

    def push(self, slopes: Slopes, change: Tensor, labels: Tensor) -> Tensor:
        return slopes.gradient.addcmul_(slopes.hessian, change)


class Gumbel(Link):
    """y is the class with the largest score + z, with a Gumbel z for each class."""

    stiffness = 0.5

    def __init__(self, classes: int) -> None:
        self.channels = classes

    def score(self, latent: Tensor, blur: float) -> Tensor:
        if not blur:
            return latent.neg().expm1_()
        table = _stable_score(blur, latent.device, latent.dtype)
        place = latent.sub(GRID[0]).mul_(GRID[2] / (GRID[1] - GRID[0])).nan_to_num_().clamp_(0, GRID[2] - 1)
        index = place.long()
        return table.take(index).lerp_(table[1:].take(index), place.frac_())

    def from_gumbel(self, noise: Tensor) -> Tensor:
        return noise

    def smooth(self, scores: Tensor, latent: Tensor, labels: Tensor, lam: float) -> Tensor:
        return -(torch.log_softmax(lam * (with_reference(scores) + latent), dim=2) * labels).sum(2)

    def hinge(self, scores: Tensor, latent: Tensor, labels: Tensor) -> Tensor:
        utility = with_reference(scores) + latent
        return ((utility.amax(2, keepdim=True) - utility) * labels).sum(2)

    def slopes(self, scores: Tensor, latent: Tensor, labels: Tensor, lam: float) -> Slopes:
        log_chance = torch.log_softmax(with_reference(scores).add_(latent).mul_(lam), dim=2)
        chance = log_chance.clamp(min=-30).exp_().mul_(labels.sum(2, keepdim=True))
        free = chance[:, :, 1:]
        hessian = free[:, :, :, None] * (torch.eye(free.shape[2]).to(free)[..., None] - free[:, :, None])
        return Slopes(-(log_chance * labels).sum(2), free - labels[:, :, 1:], hessian.flatten(2, 3), chance)

    def push(self, slopes: Slopes, change: Tensor, labels: Tensor) -> Tensor:
        change = with_reference(change)
        change -= (slopes.chance * change).sum(2, keepdim=True)
        return labels - slopes.chance * change.add_(1)


class Rivals(Link):
    """The paper's multiclass hinge: the true class must outscore every other, and a logistic z."""

    def _excess(self, scores: Tensor, latent: Tensor, labels: Tensor) -> Tensor:
        """By how much each rival beats the true class, with z in that class's own place."""
        scores = with_reference(scores)
        return torch.where(labels > 0, latent, scores) - (scores * labels).sum(2, keepdim=True)

    def smooth(self, scores: Tensor, latent: Tensor, labels: Tensor, lam: float) -> Tensor:
        return softplus(lam * self._excess(scores, latent, labels)).sum(2) * labels.sum(2)

    def hinge(self, scores: Tensor, latent: Tensor, labels: Tensor) -> Tensor:
        return torch.relu(self._excess(scores, latent, labels)).sum(2) * labels.sum(2)

    def slopes(self, scores: Tensor, latent: Tensor, labels: Tensor, lam: float) -> Slopes:
        chance = (lam * self._excess(scores, latent, labels)).clamp(min=-30).sigmoid() * labels.sum(2, keepdim=True)
        eye = torch.eye(labels.shape[2]).to(labels)[..., None]
        # How each excess moves with each score: (table, 1, excess, class − 1, row).
        effect = (eye * (1 - labels[:, :, :, None]) - labels[:, :, None])[:, :, :, 1:]
        weighted = effect * (chance * (1 - chance))[:, :, :, None]
        hessian = (weighted[:, :, :, :, None] * effect[:, :, :, None]).sum(2).flatten(2, 3)
        gradient = (effect * chance[:, :, :, None]).sum(2)
        return Slopes(self.smooth(scores, latent, labels, lam), gradient, hessian, chance)

    def push(self, slopes: Slopes, change: Tensor, labels: Tensor) -> Tensor:
        chance = slopes.chance
        return ((chance * (1 - chance) * with_reference(change) - chance) * labels).sum(2, keepdim=True)
