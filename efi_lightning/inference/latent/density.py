"""A target with latent effects, as the exact method sees it."""

import copy
import math
from collections.abc import Callable, Iterator, Sequence

import numpy as np
import torch
from torch import Tensor

from efi_lightning.core.density import Density, Weighed
from efi_lightning.core.outcome import Outcome, Unlisted
from efi_lightning.inference.latent.target import LatentTarget
from efi_lightning.inference.predictors.layout import Layout


class GroupDensity(Density):
    """Pseudo-marginal: the effects are drawn afresh with each proposal. Its points are moves from the target's centre.

    Args:
        names: The reported parameters.
        given: The target's, which may be more, or in another order.
        rows: How many rows of a plain model would cost as much for each draw.

    Attributes:
        allowed: Which of the target's parameters lie on the side of a symmetry that is reported.
    """

    noisy = True
    allowed: Callable[[Tensor], Tensor] | None = None

    def __init__(
        self, target: LatentTarget, layout: Layout, names: Sequence[str], given: Sequence[str], rows: int
    ) -> None:
        self.target, self.order, self.rows = target, [given.index(name) for name in names], rows
        self.effects = [effect for effect in layout.effects if effect.group.name]
        self.covariance = target.covariance

    def parameters(self, points: Tensor) -> Tensor:
        """From the values that `weigh` gave."""
        return points[..., self.order]

    def chunks(self, points: Tensor) -> tuple[Tensor, ...]:
        return self.target.chunks(points)

    def weigh(self, points: Tensor, rng: np.random.Generator) -> Weighed:
        return self.checked(self.target.propose(self.target.centre + points, rng))

    def checked(self, weighed: Weighed) -> Weighed:
        sound = weighed.log_prob.isfinite() & weighed.values.isfinite().all(-1)
        sound = sound if self.allowed is None else sound & self.allowed(weighed.values)
        return weighed._replace(log_prob=weighed.log_prob.where(sound, -math.inf))

    def forms(self, rng: np.random.Generator) -> Iterator[Density]:
        if (frozen := self.target.frozen()) is not None:
            yield self._of(frozen)
        if self.target.ready(rng):
            yield self

    def _of(self, target: LatentTarget) -> "GroupDensity":
        other = copy.copy(self)
        other.target = target
        return other

    def steady(self) -> None:
        self.target.steady()

    def differentiable(self) -> Density | None:
        target = self.target if self.target.differentiable else self.target.frozen()
        return None if target is None else WithNoise(self._of(target))

    def conclude(self, outcome: Outcome) -> None:
        """Add each group's effects. Where the engine keeps only θ, they are drawn anew, given each θ."""
        if not self.effects:
            outcome.unlisted.pop("carried", None)
            return
        if "carried" in outcome.unlisted:
            values = outcome.unlisted.pop("carried").draws
        else:
            draws, rng = torch.from_numpy(outcome.draws[..., np.argsort(self.order)]), np.random.default_rng(0)
            parts = [self.target.effects_given(part, rng) for part in self.target.chunks(draws.flatten(0, 1))]
            values = torch.cat(parts).unflatten(0, draws.shape[:2]).numpy()
        ends = np.cumsum([effect.groups for effect in self.effects], dtype=int)
        for effect, part in zip(self.effects, np.split(values, ends, axis=-1), strict=False):
            outcome.unlisted[effect.vector] = Unlisted(part, effect.group.levels if effect.basis is None else ())


class WithNoise(Density):
    """The same density on the points and the effects' noise together, which needs no estimate."""

    def __init__(self, marginal: GroupDensity) -> None:
        self.marginal, self.target, self.covariance = marginal, marginal.target, marginal.covariance
        self.hidden, self.rows = self.target.hidden, self.target.cells

    def parameters(self, points: Tensor) -> Tensor:
        return self.marginal.parameters(points)

    def _apart(self, points: Tensor) -> tuple[Tensor, Tensor]:
        own, noise = points.split([len(self.covariance), self.hidden], dim=-1)
        return self.target.centre + own, noise

    def weigh(self, points: Tensor, rng: np.random.Generator) -> Weighed:
        own, noise = self._apart(points)
        weighed = self.target.evaluate(own, noise)
        return self.marginal.checked(weighed._replace(log_prob=weighed.log_prob + self.target.noise_log_prob(noise)))

    def gradient(self, points: Tensor) -> Tensor:
        with torch.inference_mode(False), torch.enable_grad():
            leaf = points.clone().requires_grad_()
            own, noise = self._apart(leaf)
            guide = self.target.guide(own, noise) + self.target.noise_log_prob(noise)
            return torch.autograd.grad(guide.sum(), leaf)[0].nan_to_num(0.0, 0.0, 0.0)
