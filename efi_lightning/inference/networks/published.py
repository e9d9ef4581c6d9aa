"""The papers' form, in which the sparse inverse network gives the mean network's weights, and plain SGD trains it."""

from typing import TYPE_CHECKING

import torch
from torch import Tensor

from efi_lightning.core.errors import InputError
from efi_lightning.core.problem import ALL, Problem, Rows
from efi_lightning.inference.networks.losses import Squares
from efi_lightning.inference.networks.pilot import FOLDS, SUMMARY_ROWS

if TYPE_CHECKING:
    from efi_lightning.inference.networks.problem import NetworkProblem, Part


class PublishedNetworks(Problem):
    """θ is the coefficients, log σ and each network's weights, all as moves from the pilot's fit.

    Each part of θ has a unit in which the mean discrepancy has a curvature of at most 2, so that one step size serves
    any table. The papers start from random weights, and tune their steps for each.
    """

    shift: Tensor
    units: Tensor

    stackable = False
    lam, eta, chains, step_size = 20.0, 10.0, FOLDS, 0.02

    def __init__(self, source: "NetworkProblem") -> None:
        self.parts, self.linear, self.scale = source.parts, source.linear, source.scale
        if not all(isinstance(part.learner.loss, Squares) for part in self.parts):
            raise InputError("With net(...), precondition=false needs a numeric response and no formula for sigma.")
        self.sizes = [len(self.linear.estimate), 1, *source.sizes]
        super().__init__(source.names, sum(self.sizes), source.rows)
        self.channels, self.shard = source.channels, source.shard
        for place in range(self.channels):
            by_row = {f"{name}{place}": source.get_buffer(f"{name}{place}")[0] for name in ("x", "target", "weight")}
            self.hold(True, **by_row)
            self.hold(False, **{f"start{place}": self.parts[place].fitted.weights})
        arms = [(self.get_buffer(f"weight{place}") > 0).float() for place in range(1, self.channels)]
        features = torch.cat([self.get_buffer("target0"), self.get_buffer("x0")[0], *arms])
        self.hold(by_row=True, shift=source.shift[0], features=features)
        self.hold(centre=torch.zeros(1), feature_centre=torch.zeros(1, 1), feature_scale=torch.ones(1, 1))
        # A coefficient's coordinate is in standard errors, each of which is what all the rows together can tell.
        own = [torch.full((self.sizes[0],), self.rows**0.5), torch.ones(1)]
        self.hold(units=torch.cat([*own, *map(_unit, self.parts)]))

    def coordinates(self, unconstrained: Tensor) -> Tensor:
        return unconstrained

    def add_score(self, force: Tensor, latent: Tensor, lam: float | None) -> Tensor:
        return force.sub_(latent)

    def _unpacked(self, theta: Tensor) -> tuple[Tensor, Tensor, list[Tensor]]:
        """From (chain, ..., coordinate): the coefficients' coordinates, σ over its estimate, and the weights."""
        linear, log_ratio, *moves = (theta * self.units[0].to(theta)).split(self.sizes, -1)
        folds = torch.arange(len(theta), device=self.units.device) % FOLDS
        starts = (self.get_buffer(f"start{place}")[0, folds].to(theta) for place in range(self.channels))
        shape = (len(theta), *[1] * (theta.dim() - 2), -1)
        return linear, log_ratio.exp(), [start.view(shape) + move for start, move in zip(starts, moves, strict=True)]

    def raw_discrepancy(self, latent: Tensor, unconstrained: Tensor, rows: Rows = ALL) -> Tensor:
        if unconstrained.shape[2] > 1:
            raise InputError("energy=efi_a would need a network for each row. With net(...), use energy=efi.")
        linear, ratio, weights = self._unpacked(unconstrained[0, :, 0])
        total = torch.zeros_like(ratio)
        for place, (part, noise) in enumerate(zip(self.parts, latent[0].chunk(self.channels, -1), strict=True)):
            x, target, weight = (self.get_buffer(f"{name}{place}")[0, ..., rows] for name in ("x", "target", "weight"))
            mean = part.fitted.architecture.value(weights[place], x) + linear @ self.shift[0][:, rows]
            total = total + ((target - mean) * weight.sqrt() - ratio * noise * (weight > 0)).square()
        return total[None]

    def report(self, coordinates: Tensor) -> Tensor:
        """As `NetworkProblem` reports, with no Gauss-Newton step after the weights."""
        assert self.scale is not None
        linear, ratio, weights = self._unpacked(coordinates[0].cpu())
        linear = self.linear.estimate + self.linear.sd * linear
        if self.channels == 2:  # The average effect is that of the two networks, with no correction for their bias.
            without, under = map(_average, self.parts, weights)
            linear = (under - without)[..., None]
        carried = [part for own in weights for part in (own, torch.zeros_like(own))]
        return torch.cat([linear, self.scale.estimate * ratio, *carried], -1).double()[None]


def _unit(part: "Part") -> Tensor:
    fitted, every = part.fitted, -(-len(part.learner.folds) // SUMMARY_ROWS)
    tangent = fitted.architecture.tangent(fitted.weights, part.learner.inputs.x[:, ::every])
    weight = part.working()[1][::every].expand_as(tangent.value)
    trace = tangent.curvature(weight).diagonal(dim1=1, dim2=2).sum(1).max() / weight.shape[1]
    return trace.rsqrt().expand(fitted.architecture.size)


def _average(part: "Part", weights: Tensor) -> Tensor:
    """(chain, draw): the network's mean over all the rows, in the user's units."""
    means = [part.fitted.architecture.value(chain, part.learner.inputs.x).mean(1) for chain in weights]
    return part.centre + part.scale * torch.stack(means)
