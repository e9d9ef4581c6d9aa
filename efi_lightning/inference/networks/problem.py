"""Networks and the parameters beside them, bound to their data."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from efi_lightning.core.metric import Metric
from efi_lightning.core.outcome import Outcome, Unlisted
from efi_lightning.core.problem import Problem
from efi_lightning.inference.networks import verdict
from efi_lightning.inference.networks.drawn import Frame, keys, outputs
from efi_lightning.inference.networks.estimates import Linearised, Scale
from efi_lightning.inference.networks.losses import Squares
from efi_lightning.inference.networks.pilot import FOLDS, SUMMARY_ROWS, CrossFit, Learner
from efi_lightning.inference.networks.published import PublishedNetworks
from efi_lightning.inference.networks.step import Equations, NetworkStep


@dataclass(frozen=True)
class Part:
    """One network whose weights are drawn.

    Attributes:
        centre, scale, noise, arm: See `Frame`.
        columns: (coefficient, row), the ordinary terms beside it, in the user's units.
    """

    name: str
    learner: Learner
    fitted: CrossFit
    centre: float = 0.0
    scale: float = 1.0
    noise: float = 1.0
    arm: float = math.nan
    columns: Tensor | None = None

    def working(self) -> tuple[Tensor, Tensor]:
        """The response and weights of the least-squares problem that matches the loss at the pilot, each (row,)."""
        loss, weight, f = self.learner.loss, self.learner.row_weight, self.fitted.pooled
        if isinstance(loss, Squares):
            return loss.y - loss.offset, weight / self.fitted.noise
        score, information = loss.slopes(f)
        return f + score / information, weight * information


class NetworkProblem(Problem):
    """Z holds each row's noise for each network, then the priors' noise, then the noise of the reported scales.

    The coordinates are the reported parameters, centred and scaled, and then for each network its weights and a
    Gauss-Newton step from them.

    Attributes:
        findings: What the pilot chose and measured, for the run's details.
    """

    influence: Tensor
    allowance: Tensor
    freedom: Tensor
    shift: Tensor

    stackable = False
    weight_step = NetworkStep
    # At this step a standard normal Z is all but independent from one iteration to the next.
    lam, eta, chains, step_size = 1.0, 1.0, FOLDS, 1.0

    def __init__(self, names: Sequence[str], parts: Sequence[Part], linear: Linearised, scale: Scale | None) -> None:
        self.parts, self.linear, self.scale = list(parts), linear, scale
        self.sizes = [part.fitted.architecture.size for part in parts]
        super().__init__(names, len(names) + 2 * sum(self.sizes), linear.influence.shape[1])
        self.channels, self.findings = len(parts), dict[str, Any]()
        self.extra = [*self.sizes, len(linear.estimate), len(names)]
        freedom = torch.cat([linear.freedom, torch.tensor([scale.freedom] if scale else [])])
        self.hold(centre=torch.zeros(1), allowance=(linear.allowance / linear.sd).float(), freedom=freedom.float())
        self.hold(
            by_row=True, features=torch.zeros(0, self.rows), influence=(linear.influence / linear.sd[:, None]).float()
        )
        columns, shift = parts[0].columns, torch.zeros_like(linear.influence)
        if columns is not None:
            shift = (columns - columns.mean(1, keepdim=True)) * linear.sd[:, None] / parts[0].scale
        self.hold(by_row=True, shift=shift.float())
        for place, part in enumerate(parts):
            target, weight = part.working()
            self.hold(True, **{f"x{place}": part.learner.inputs.x, f"target{place}": target, f"weight{place}": weight})
            self.hold(False, **{f"start{place}": part.fitted.weights, f"precision{place}": part.fitted.precision})

    def as_published(self) -> Problem:
        return PublishedNetworks(self)

    def initial_latent(self, chains: int, lam: float, generator: torch.Generator) -> Tensor:
        return torch.randn(1, chains, self.channels * self.local_rows + sum(self.extra), generator=generator)

    def metric(self, lam: float) -> Metric:
        return Metric()

    def equations(self, latent: Tensor) -> tuple[Tensor, list[Equations]]:
        """From Z, (chain, latent): the reported parameters' coordinates, and what each network must then solve."""
        noise, total = self.by_row(latent), self.shard.total
        # Each rank holds a share of the noise that belongs to no row.
        shared = total(latent[:, -sum(self.extra) :]) / math.sqrt(self.shard.ranks)
        *anchors, bias, chi = shared.split(self.extra, 1)
        # Wilson and Hilferty's cube gives √(freedom / χ²), the ratio of a true scale to its estimate.
        third = 2 / (9 * self.freedom)
        ratio = (1 - third + chi * third.sqrt()).clamp(min=0.05) ** -1.5
        count = bias.shape[1]
        linear = bias * self.allowance - ratio[:, :count] * total(noise[:, 0] @ self.influence[0].T)
        folds, systems = torch.arange(len(latent), device=latent.device) % FOLDS, []
        for place, (part, anchor) in enumerate(zip(self.parts, anchors, strict=True)):
            x, target, weight, start, precision = (
                self.get_buffer(f"{name}{place}")[0] for name in ("x", "target", "weight", "start", "precision")
            )
            target = target - noise[:, place] * weight.clamp(min=1e-20).rsqrt().masked_fill(weight == 0, 0.0)
            if part.columns is not None:
                target -= linear @ self.shift[0]
            prior = precision[folds]
            systems.append(
                Equations(part.fitted.architecture, x, target, weight, anchor * prior.rsqrt(), prior, start[folds])
            )
        return torch.cat([linear, ratio[:, count:]], 1), systems

    def report(self, coordinates: Tensor) -> Tensor:
        values, count = coordinates.cpu().double(), len(self.linear.estimate)
        values[..., :count].mul_(self.linear.sd).add_(self.linear.estimate)
        if self.scale:
            values[..., count] *= self.scale.estimate
        return values

    def conclude(self, outcome: Outcome) -> None:
        chains, length, _ = outcome.draws.shape
        carried = torch.from_numpy(outcome.unlisted.pop("carried").draws).flatten(0, 1)
        outcome.details["networks"] = findings = {name: dict(found) for name, found in self.findings.items()}
        for part, weights in zip(self.parts, carried.split([2 * size for size in self.sizes], 1), strict=True):
            inputs, used = part.learner.inputs, (part.learner.row_weight > 0).nonzero()[:, 0]
            probes = used[:: -(-len(used) // SUMMARY_ROWS)]
            values = outputs(part.fitted.architecture, weights, inputs.x[:, probes])
            # A row that was fitted adds its own precision to what the others say about it.
            precision = 1 / part.fitted.variance[probes] + part.working()[1][probes]
            breadth = float((values.var(0) * precision).median().sqrt()) if length else math.nan
            apart = verdict.disagreement(values.unflatten(0, (chains, length)))
            findings[part.name]["chain_disagreement"] = round(apart, 3) if math.isfinite(apart) else None
            findings[part.name]["band_ratio"] = round(breadth, 3) if math.isfinite(breadth) else None
            if not values.isfinite().all():
                outcome.reasons.append(f"The network for {part.learner.what} is not finite in some draws.")
            elif apart > verdict.MOST_DISAGREEMENT:
                outcome.reasons.append(
                    f"The chains disagree about {part.learner.what}: they differ by more than each of them varies. "
                    "Try a larger net(..., width=), or fewer columns."
                )
            elif breadth < verdict.LEAST_BREADTH:
                outcome.reasons.append(
                    f"The bands for {part.learner.what} are only {breadth:.0%} as wide as held-out rows call for, so "
                    "the weights have not followed the noise. Use the default settings."
                )
            frame = self._frame(part, values.std(0).max() if len(values) > 1 else torch.zeros(()), outcome.draws)
            for key, vector in zip(keys(part.name), (weights, frame.packed(len(weights))), strict=True):
                outcome.unlisted[key] = Unlisted(vector.reshape(chains, length, -1).numpy())

    def _frame(self, part: Part, widest: Tensor, draws: np.ndarray) -> Frame:
        inputs = part.learner.inputs
        numbers = [part.fitted.architecture.width, part.centre, part.scale, part.noise, part.arm, float(widest)]
        ranges = inputs.centre, inputs.scale, inputs.low, inputs.high
        frame = Frame(*[*torch.tensor(numbers, dtype=torch.float64), *ranges])
        if part.columns is None:
            return frame
        coefficients = torch.from_numpy(draws[..., : len(part.columns)]).flatten(0, 1)
        return frame._replace(centre=frame.centre - coefficients @ part.columns.mean(1))

    def judge(self, name: str, learner: Learner, fitted: CrossFit, advice: str | None = None) -> None:
        """Record a network's held-out findings, with the doubts that they raise. `advice` is for uneven noise."""
        inputs, what = learner.inputs, learner.what
        x, scores = inputs.x[:, learner.row_weight > 0], learner.scores(fitted)
        self.findings[name] = {
            "width": fitted.architecture.width,
            "weights": fitted.architecture.size,
            "effective_parameters": round(fitted.freedom, 1),
        }
        if not scores.isfinite().all():
            self.doubts.append(f"The network for {what} could not be fitted: it is not finite on held-out rows.")
        elif found := verdict.pattern(x, scores):
            gross = found.correlation > verdict.GROSS_PATTERN
            (self.doubts if gross else self.warnings).append(verdict.missed(what, inputs.names[found.column], found))
        if advice is not None:
            self.findings[name]["held_out_coverage"] = round(float(verdict.covered(scores).mean()), 4)
            self.doubts += verdict.coverage_doubts(what, scores)
            self.warnings += verdict.uneven_coverage(what, inputs.names, x, scores, advice)
