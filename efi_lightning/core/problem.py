"""A model bound to its data."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple, Self

import numpy as np
import torch
from torch import Tensor, nn

from efi_lightning.core.bias import Comparison
from efi_lightning.core.density import Density
from efi_lightning.core.design import Rows
from efi_lightning.core.diagnostics import Diagnostics
from efi_lightning.core.metric import Metric
from efi_lightning.core.outcome import Outcome
from efi_lightning.core.shard import Shard

Bounds = Mapping[str, tuple[float, float]]
ALL = slice(None)
INPUT_BOUND = 4.0  # in standard deviations: one wild row must not destabilise the network's step


class Solution(NamedTuple):
    """The parameters that go with one imputation.

    Attributes:
        coordinates: (table, chain, coordinate), the minimiser of the discrepancy.
        force: (table, chain, latent), the gradient of `−λ Σ d` in Z.
        discrepancy: (table, chain), `Σ d`. It is not finite where the solve failed.
        curvature: (table, chain, coordinate, coordinate), the Hessian of `λ Σ d`, where Z leaves θ a set of
            values and not one point.
    """

    coordinates: Tensor
    force: Tensor
    discrepancy: Tensor
    curvature: Tensor | None = None


class Problem(nn.Module):
    """A model bound to one table, or to several of one shape.

    The engine works in *coordinates*: the unconstrained parameters, centred on the pilot fit and whitened.
    Everything that depends on the data is a buffer whose first dimension is the table, so that `stack` can
    batch the replicates of a study and `keep` can divide the rows among devices.

    Attributes:
        names: The reported parameters.
        size: The number of coordinates.
        rows: The number of rows, over all ranks.
        channels: The number of latent values a row has. Z is (table, chain, channel × row).
        doubts: Reasons for distrust that the pilot found.
        warnings: Doubts about the model that the pilot found.
        density: The law that the draws should follow, for a single table.
        prefers_exact: A sentence on why `method=auto` should go straight to the exact method, if it should.
        exact_is_quicker: The same, where the reason is only speed. It yields to a user who sets up the engine.
        bounds: The user's limits on reported parameters. `Model.prepare` sets them, and the draws are cut to them.
        stackable: False if tables differ in anything but buffers. A study then runs them one by one.
        weight_step: The problem's own `inverse.updates.WeightStep`, where θ is itself a network's weights. No inverse
            network is then made.
        lam, eta, chains, step_size: The settings that suit this problem, for when the user gives none.
    """

    centre: Tensor
    whitening: Tensor
    unwhitening: Tensor
    features: Tensor
    feature_centre: Tensor
    feature_scale: Tensor

    channels = 1
    stackable = True
    weight_step: type | None = None
    dtype = torch.float32
    lam: float
    eta: float
    chains: int
    step_size: float

    def __init__(self, names: Sequence[str], size: int, rows: int) -> None:
        super().__init__()
        self.names, self.size, self.rows = tuple(names), size, rows
        self.doubts: list[str] = []
        self.warnings: list[str] = []
        self.density: Density | None = None
        self.bounds: Bounds = {}
        self.prefers_exact: str | None = None
        self.exact_is_quicker: str | None = None
        self.shard = Shard()
        self._by_row: list[str] = []

    def hold(self, by_row: bool = False, **tensors: Tensor) -> None:
        """Keep one table's tensors as buffers. With `by_row`, their last dimension is the row."""
        for name, tensor in tensors.items():
            self.register_buffer(name, tensor[None].contiguous(), persistent=False)
            if by_row:
                self._by_row.append(name)

    def hold_pilot(self, centre: Tensor, whitening: Tensor, features: Tensor, leverage: Tensor) -> None:
        """Keep `unconstrained = centre + coordinates @ whitening`, and the network's inputs, (feature, row)."""
        self.hold(centre=centre[None], whitening=whitening, unwhitening=torch.linalg.inv_ex(whitening).inverse)
        middle, scale = features.mean(-1, keepdim=True), features.std(-1, keepdim=True)
        varies = scale[:, 0] > 0
        middle, scale = middle[varies], scale[varies]
        self.hold(feature_centre=middle.float(), feature_scale=scale.float())
        self.hold(by_row=True, features=features[varies].sub_(middle).div_(scale).float())
        # Moving one row's estimate then costs a hundred times what it can save in that row's residual.
        self.eta = float(f"{100 * float(leverage.max()):.2g}")

    @property
    def tables(self) -> int:
        return self.centre.shape[0]

    @property
    def local_rows(self) -> int:
        return self.features.shape[-1]

    @classmethod
    def stack(cls, problems: Sequence["Problem"]) -> "Problem":
        """One problem that holds the tables of all, which must share their model and their shapes."""
        stacked = problems[0]._with(
            {name: torch.cat([getattr(p, name) for p in problems]) for name in problems[0]._held()}
        )
        stacked.density, stacked.doubts, stacked.warnings = None, [], []
        stacked.eta = max(problem.eta for problem in problems)
        return stacked

    def keep(self, shard: Shard) -> Self:
        """This problem with only one rank's rows."""
        kept = self._with({name: getattr(self, name)[..., shard.rows].contiguous() for name in self._by_row})
        kept.shard = shard
        return kept

    def _with(self, buffers: dict[str, Tensor]) -> Self:
        """A copy with some other buffers. A shallow one would share its table of buffers with this problem."""
        other = object.__new__(type(self))
        nn.Module.__init__(other)
        vars(other).update(vars(self) | vars(other))
        for name, tensor in (self._held() | buffers).items():
            other.register_buffer(name, tensor, persistent=False)
        for name, child in self.named_children():
            other.add_module(name, child)
        return other

    def _held(self) -> dict[str, Tensor]:
        return dict(self.named_buffers(recurse=False, remove_duplicate=False))

    def for_engine(self) -> "Problem":
        """A problem may put off making the engine's buffers, which the exact method does not need, until here."""
        return self

    def as_published(self) -> "Problem":
        """The form of this problem that the paper's literal recipe runs on."""
        return self

    def inputs(self, latent: Tensor, rows: Rows, raw: bool) -> Tensor:
        """The network's inputs (y, x, z) for `rows`, as (table, chain, row, input), from those rows' `latent`."""
        features = self.features[..., rows]
        if raw:
            features = features * self.feature_scale + self.feature_centre
        noise = latent.unflatten(-1, (self.channels, -1)).float()
        inputs = torch.cat([features[:, None].expand(-1, latent.shape[1], -1, -1), noise], dim=2).mT
        return inputs if raw else inputs.clamp(-INPUT_BOUND, INPUT_BOUND)

    def by_row(self, latent: Tensor) -> Tensor:
        """A view of the rows' part of Z, as (table, chain, channel, row). A problem may keep more values after it."""
        return latent[..., : self.channels * self.local_rows].unflatten(-1, (self.channels, -1))

    def select(self, latent: Tensor, rows: Rows) -> Tensor:
        """The part of Z that belongs to `rows`."""
        return self.by_row(latent)[..., rows].flatten(-2)

    def unconstrained(self, coordinates: Tensor) -> Tensor:
        """(table, ..., coordinate) in the parameters' own units, in float64."""
        flat = coordinates.double().flatten(1, -2)
        return torch.baddbmm(self.centre, flat, self.whitening).view(coordinates.shape)

    def coordinates(self, unconstrained: Tensor) -> Tensor:
        """The inverse of `unconstrained`."""
        flat = unconstrained.double().flatten(1, -2) - self.centre
        return (flat @ self.unwhitening).view(unconstrained.shape)

    def report(self, coordinates: Tensor) -> Tensor:
        """The reported parameters, (table, ..., parameter), on the CPU in float64.

        Any columns after `names` reach `conclude` as the unlisted vector `carried`.
        """
        raise NotImplementedError

    def initial_latent(self, chains: int, lam: float, generator: torch.Generator) -> Tensor:
        """An imputation that fits the pilot, (table, chain, latent)."""
        raise NotImplementedError

    def metric(self, lam: float) -> Metric:
        raise NotImplementedError

    def add_score(self, force: Tensor, latent: Tensor, lam: float | None) -> Tensor:
        """Add `∇ log π₀(Z)` to `force`, in place. `lam` is None under the literal recipe."""
        raise NotImplementedError

    def discrepancy(self, latent: Tensor, coordinates: Tensor, lam: float, rows: Rows = ALL) -> Tensor:
        """The paper's d for each of `rows`, free of units, at coordinates (table, chain, 1 or row, coordinate)."""
        raise NotImplementedError

    def raw_discrepancy(self, latent: Tensor, unconstrained: Tensor, rows: Rows = ALL) -> Tensor:
        """The paper's d as printed: in the data's units and not smoothed."""
        raise NotImplementedError

    def solve(
        self, latent: Tensor, start: Tensor, lam: float, steps: int | None, offset: Tensor | None = None
    ) -> Solution:
        """Minimise `Σ d` from `start`, with `steps` Newton steps or until converged.

        `offset`, (table, chain, row, coordinate), is added to the coordinates row by row.
        """
        raise NotImplementedError

    def energy_bound(self) -> float:
        """A value of `λ Σ d` that a sound chain never reaches."""
        return float("inf")

    def noise_quantiles(self) -> np.ndarray | None:
        """(point, 2): quantiles of π₀ and of the noise that the pilot imputes."""
        return None

    def compare(self, draws: np.ndarray, diagnostics: Diagnostics) -> Comparison | None:
        """The problem's own yardstick for the engine's draws, (chain, draw, parameter). None leaves it to `density`."""
        return None

    def conclude(self, outcome: Outcome) -> None:
        """Have the last word on either method's judged draws, in place: open an end, or add what goes unlisted."""


class ExactOnly(Problem):
    """A problem that the engine cannot sample, for the `reason` given, while the exact method can."""

    def __init__(self, names: Sequence[str], density: Density, reason: str) -> None:
        super().__init__(names, 0, density.rows)
        self.density, self.prefers_exact = density, reason


class Unsolvable(Problem):
    """A problem with no answer to sample, such as one whose parameters the data do not identify."""

    def __init__(self, names: Sequence[str], reason: str) -> None:
        super().__init__(names, 0, 0)
        self.doubts = [reason]
