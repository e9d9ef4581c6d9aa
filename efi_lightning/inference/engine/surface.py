"""The engine for a linear model with normal noise whose errors are correlated, or which has smooths.

Given the correlations and spreads, the equation is linear in all else, and the Z that fit the data exactly form a
surface with closed-form coordinates: those of `WithNoise`. The module holds Z in them, followed by each row's standard
normal distance from the surface. So the tube is straight for every λ, and the θ that goes with Z needs no search.
"""

import copy
from collections.abc import Sequence
from typing import Any, NoReturn

import torch
from torch import Tensor

from efi_lightning.core.errors import InputError
from efi_lightning.core.metric import Metric
from efi_lightning.core.problem import Solution
from efi_lightning.inference.latent.density import GroupDensity
from efi_lightning.inference.latent.gaussian import GaussianTarget
from efi_lightning.inference.problems import Concluding
from efi_lightning.inference.serial.windows import Windows

STEP, SLOWEST, LAM, CHAINS = 0.1, 0.7, 500.0, 64
STRETCH = 2.0  # standard deviations, beyond which steps lengthen: near a unit root the density has a long shelf


class SurfaceImputation(Concluding):
    """Under DDP the coordinates on the surface are a sum, of which each rank holds one part."""

    stackable = False
    dtype = torch.float64

    def __init__(self, names: Sequence[str], density: GroupDensity, target: GaussianTarget) -> None:
        fit, size = target.fit, len(target.centre) + target.hidden
        super().__init__(names, size, len(fit.latent))
        self.density, self.target, self.order = density, target, density.order
        self.step_size, self.lam, self.chains = STEP, LAM, max(4, min(CHAINS, 2**20 // self.rows))
        self._root = torch.linalg.cholesky(target.covariance).T
        self._copies = {self._root.device: (target, self._root)}
        eye, leverage = torch.eye(size, dtype=self.dtype), fit.basis.square().sum(0) + 1 / self.rows
        self.hold_pilot(0 * eye[0], eye, torch.cat([fit.latent[None], fit.basis]), leverage)

    def _apart(self, coordinates: Tensor) -> tuple[GaussianTarget, Tensor, Tensor]:
        """The target on the coordinates' device, its points and its noise."""
        if coordinates.device not in self._copies:
            self._copies[coordinates.device] = _moved((self.target, self._root), coordinates.device)
        target, root = self._copies[coordinates.device]
        own, noise = coordinates.split([len(root), target.hidden], dim=-1)
        return target, target.centre + STRETCH * (own / STRETCH).sinh() @ root, noise

    def solve(
        self, latent: Tensor, start: Tensor, lam: float, steps: int | None, offset: Tensor | None = None
    ) -> Solution:
        if offset is not None:
            self.as_published()
        portion = self.shard.ranks**-0.5
        across, shared = latent[0].split([self.local_rows, self.size], dim=-1)
        coordinates = self.shard.total(shared.contiguous()) * portion
        with torch.inference_mode(False), torch.enable_grad():
            leaf = coordinates.clone().requires_grad_()
            target, points, noise = self._apart(leaf)
            log_prob = target.guide(points, noise) + target.noise_log_prob(noise)
            log_prob = log_prob + (leaf[:, : len(self._root)] / STRETCH).cosh().log().sum(-1)
            (along,) = torch.autograd.grad(log_prob.sum(), leaf)
        force = torch.cat([-across, along * portion], dim=-1)
        # A chain that has left the density must show as one that has left the tube.
        discrepancy = self.shard.total(across.square().sum(-1)) / (2 * lam) + 0 * log_prob.detach()
        return Solution(coordinates[None], force[None], discrepancy[None])

    def report(self, coordinates: Tensor) -> Tensor:
        target, points, noise = self._apart(coordinates.cpu().flatten(0, -2))
        weighed = target.evaluate(points, noise)
        parts = [weighed.values[:, self.order], *([] if weighed.carried is None else [weighed.carried.double()])]
        return torch.cat(parts, dim=-1).view(*coordinates.shape[:-1], -1)

    def as_published(self) -> NoReturn:
        raise InputError(
            "Smooths and correlated errors need the default engine. Remove precondition=false, and use energy=efi."
        )

    def energy_bound(self) -> float:
        return self.rows + 10 * self.rows**0.5 + 20

    def initial_latent(self, chains: int, lam: float, generator: torch.Generator) -> Tensor:
        return torch.randn(1, chains, self.local_rows + self.size, generator=generator, dtype=self.dtype) / 2

    def metric(self, lam: float) -> Metric:
        return Metric(slowest=SLOWEST)

    def add_score(self, force: Tensor, latent: Tensor, lam: float | None) -> Tensor:
        """`solve` has added it."""
        return force


def _moved(value: Any, device: torch.device) -> Any:
    """A copy of the package's objects with their numbers on a device. What only indexes or counts stays on the CPU."""
    if isinstance(value, Tensor):
        return value.to(device) if value.is_floating_point() else value
    if type(value) in (list, tuple):
        return type(value)(_moved(item, device) for item in value)
    if isinstance(value, dict):
        return {key: _moved(item, device) for key, item in value.items()}
    if isinstance(value, Windows) or not type(value).__module__.startswith("efi_lightning."):
        return value
    other = copy.copy(value)
    vars(other).update(_moved(vars(value), device))
    return other
