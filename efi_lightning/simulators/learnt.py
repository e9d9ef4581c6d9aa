"""A trained inverse: from any table of one design to its fiducial draws, with no simulator and no training."""

from collections.abc import Mapping
from dataclasses import dataclass, fields
from functools import cached_property
from typing import Any

import numpy as np
import torch
from scipy import special, stats
from torch import Tensor

from efi_lightning.simulators.equation import Equation
from efi_lightning.simulators.estimator import Architecture, Estimator, RowNetwork
from efi_lightning.simulators.features import Features, Layout, Seen
from efi_lightning.simulators.frame import Frame
from efi_lightning.simulators.region import Region
from efi_lightning.simulators.solver import Solver
from efi_lightning.simulators.space import Space

Arrays = dict[str, np.ndarray]

# Along a direction of which the data say nothing, T is a trace of overfitting, and inverting it would give a random
# interval. So T gets this much noise of its own there, in the region's sds, which sends the draws to both limits.
_NOISE_FLOOR = 0.15
_MARGIN = 0.25  # of a statistic's range over the training tables, by which a table may lie beyond it
_FITTED = ("level", "dependence on the predictors", "spread")


def new_estimator(
    architecture: Architecture, layout: Layout, seen: Seen, parameters: int, rows: RowNetwork | None = None
) -> Estimator:
    """`seen` is any table, for its sizes. `rows` is a per-row network to go on from."""
    features = Features(layout)
    if rows is None and architecture.widths:
        rows = RowNetwork(architecture, features, seen.channels.shape[-1])
    labels = features.labels(layout.y)
    used = [place for place, label in enumerate(labels) if architecture.statistics or label in _FITTED]
    return Estimator(rows, torch.tensor([*used, *range(len(labels), seen.statistics.shape[1])]), parameters)


def noise_floor(estimates: Tensor, rng: np.random.Generator) -> Tensor:
    """For whitened estimates. Their covariance is the share of θ's that the data explain."""
    unexplained = torch.eye(estimates.shape[1]) - torch.atleast_2d(estimates.T.cov())
    return _NOISE_FLOOR * torch.from_numpy(rng.standard_normal(estimates.shape)).float() @ unexplained @ unexplained


def even_noise(count: int, parameters: int, seed: int) -> Tensor:
    """Normal scores of Sobol points in a random order, whose quantiles have less error than random draws'."""
    rng = np.random.default_rng([seed, count])
    points = stats.qmc.Sobol(parameters, seed=rng).random_base2((count - 1).bit_length())
    return torch.from_numpy(special.ndtri(rng.permutation(points).clip(1e-9, 1 - 1e-9))).float()


@dataclass(eq=False)
class LearntInverse:
    """Attributes:
    ranges: (2, statistic), the least and the largest over the training tables.
    stretch: (2, parameter), by which the draws below and above their median are moved from it, to repair coverage.
    """

    architecture: Architecture
    layout: Layout
    space: Space
    region: Region
    frame: Frame
    estimator: Estimator
    equation: Equation
    ranges: np.ndarray
    stretch: np.ndarray

    @cached_property
    def features(self) -> Features:
        return Features(self.layout)

    @cached_property
    def labels(self) -> list[str]:
        return self.features.labels(self.layout.y)

    @cached_property
    def _solver(self) -> Solver:
        return Solver(self.equation.eval(), self.frame, self.space.box)

    @torch.no_grad()
    def estimates(self, seen: Seen) -> Tensor:
        """T, as (table, parameter)."""
        return self.frame.unwhitened(self.estimator.eval()(*seen))

    def solve(self, estimates: Tensor, u: Tensor) -> np.ndarray:
        """Coordinates, (table, draw, parameter), before any repair."""
        return self._solver(estimates, u)

    def repaired(self, draws: np.ndarray) -> np.ndarray:
        if (self.stretch == 1).all():
            return draws
        middle = np.median(draws, axis=-2, keepdims=True)
        stretch = np.where(draws < middle, *self.stretch)
        return (draws + (stretch - 1) * (draws - middle)).clip(*self.space.box)

    def unfamiliar(self, seen: Seen) -> np.ndarray:
        """(statistic,): those of one table that lie beyond all the training tables'."""
        (low, high), values = self.ranges, seen.statistics[0].numpy()
        margin = _MARGIN * (high - low) + 1e-4 * (1 + np.abs(low))
        return ~((values >= low - margin) & (values <= high + margin))

    def out_of_reach(self, seen: Seen) -> bool:
        """Whether no training table had a level and a spread like this one's, so that T of it means little."""
        return any(far and label in _FITTED for far, label in zip(self.unfamiliar(seen), self.labels, strict=False))

    def arrays(self) -> Arrays:
        """Everything but the architecture and the parameters' names."""
        parts: dict[str, Mapping[str, Any]] = {
            **{name: vars(getattr(self, name)) for name in ("layout", "space", "region", "frame")},
            **{name: getattr(self, name).state_dict() for name in ("estimator", "equation")},
            "own": {"ranges": self.ranges, "stretch": self.stretch},
        }
        return {
            f"{part}/{key}": np.array(value.numpy() if isinstance(value, Tensor) else value)
            for part, values in parts.items()
            for key, value in values.items()
            if key != "names"
        }

    @classmethod
    def from_arrays(
        cls, arrays: Mapping[str, np.ndarray], architecture: Architecture, names: tuple[str, ...]
    ) -> "LearntInverse":
        def record(kind: Any, name: str, **given: Any) -> Any:
            return kind(**{f.name: arrays[f"{name}/{f.name}"] for f in fields(kind) if f.name not in given}, **given)

        layout, ranges = record(Layout, "layout"), arrays["own/ranges"]
        seen = Features(layout)(layout.y[None], np.zeros((1, 0)))._replace(statistics=torch.tensor(ranges))
        with torch.random.fork_rng([]):
            estimator, equation = new_estimator(architecture, layout, seen, len(names)), Equation(len(names))
        estimator.load_state_dict(weights_of(arrays, "estimator"))
        equation.load_state_dict(weights_of(arrays, "equation"))
        records = record(Space, "space", names=names), record(Region, "region"), record(Frame, "frame")
        return cls(architecture, layout, *records, estimator, equation, ranges, arrays["own/stretch"])


def weights_of(arrays: Mapping[str, np.ndarray], part: str) -> dict[str, Tensor]:
    return {key.partition("/")[2]: torch.tensor(value) for key, value in arrays.items() if key.startswith(f"{part}/")}
