"""The laws of a series' errors: their parameters, the fiducial weight of those, and each window's covariance."""

import math
from collections.abc import Mapping

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from efi_lightning.core.design import Equation
from efi_lightning.core.errors import InputError
from efi_lightning.core.timeline import Timeline
from efi_lightning.inference.serial.windows import Windows

WIDEST = 60  # rows in a window of an autoregression
NEAR_ROOT = 8.0  # the least with which a trend in 30 rows is covered at a correlation of 0.9
LEAST_CORRELATION = 1e-300


class Structure:
    """A *state*, (point, ...), is the parameters in the form that the covariance is worked out from.

    Attributes:
        names: The reported parameters that are unknown. There is a coordinate for each.
        ranges: The least and the largest value of each.
        has_scale: Whether they include the errors' size. Otherwise the errors have the variance 1, and σ is the law's.
    """

    names: tuple[str, ...]
    ranges: dict[str, tuple[float, float]]
    has_scale = False

    def windows(self, line: Timeline, order: np.ndarray) -> Windows:
        """`order` lists the rows series by series. A window holds only rows that come before its own there."""
        raise NotImplementedError

    def start(self, line: Timeline, residuals: Tensor, x: Tensor) -> Tensor:
        """Fit the coordinates to a fit's residuals, and give a first point. `x` are that fit's columns."""
        raise NotImplementedError

    def state(self, points: Tensor) -> tuple[Tensor, Tensor]:
        """From coordinates (point, name), with the log of the fiducial weight in them, (point,)."""
        raise NotImplementedError

    def values(self, state: Tensor) -> Tensor:
        """The reported parameters, (point, name)."""
        raise NotImplementedError

    def given(self, theta: Mapping[str, Tensor]) -> Tensor:
        """The state, from reported values."""
        raise NotImplementedError

    def covariance(self, state: Tensor, keys: Tensor) -> Tensor:
        """(point, pattern, 1 + width, 1 + width)."""
        raise NotImplementedError

    def taps(self, state: Tensor, windows: Windows) -> Tensor:
        """(point, tap). They are NaN where the covariance is singular to within rounding."""
        return pad(torch.cat([self.taps_of(state, keys).flatten(1) for keys in windows.patterns], dim=1), (0, 1))

    def taps_of(self, state: Tensor, keys: Tensor) -> Tensor:
        """(point, pattern, 1 + width)."""
        root, failed = torch.linalg.cholesky_ex(self.covariance(state, keys).flip(-2, -1))
        last = pad(root.new_ones(1, 1), (keys.shape[1] - 1, 0))
        taps = torch.linalg.solve_triangular(root, last.expand(*root.shape[:2], -1, -1), upper=False, left=False)
        return taps[..., 0, :].flip(-1).masked_fill(failed[..., None] > 0, math.nan)


class Autoregression(Structure):
    """A stationary one. Its state is the partial autocorrelations.

    The weight of each is flat, plus a part that is flat in its arcsine and lies within a few 1/rows of ±1. There the
    restricted likelihood levels off, and with the flat part alone a trend's interval is too short. With the arcsine
    alone it is needlessly long in a series that is plainly stationary.

    Attributes:
        rows: The length of the longest series.
        span: At uneven times, the typical gap. The weight is that of the correlation over it, so that it does not
            depend on the unit of time.
    """

    span, rows = 1.0, 1

    def __init__(self, order: int, whole_steps: bool, known: Mapping[str, float]) -> None:
        self.order, self.whole_steps = order, whole_steps
        self.every = tuple(f"ar{at + 1}" for at in range(order))
        self.known = {name: known[name] for name in self.every if name in known}
        self.names = tuple(name for name in self.every if name not in known)
        ends = {name: float(math.comb(order, at)) for at, name in enumerate(self.every, 1)}
        self.ranges = {name: (-end * whole_steps, end) for name, end in ends.items()}
        if self.known and self.names:
            raise InputError(f"fixed must give all of {', '.join(self.every)}, or none of them.")
        if self.known:
            self.given({})

    def windows(self, line: Timeline, order: np.ndarray) -> Windows:
        """Back to the latest run of `order` rows with no gap, beyond which the past says nothing more."""
        index, time, place = line.index.numpy()[order], line.time.numpy()[order], np.arange(len(order))
        starts, gaps = np.diff(index, prepend=-1) != 0, np.diff(time, prepend=0.0)
        if self.whole_steps:
            time = np.cumsum(np.where(starts, 0.0, gaps.round()))
        run = place - np.maximum.accumulate(np.where(starts | (gaps > 1.5), place, 0)) + 1
        reach = np.maximum.accumulate(np.where(run >= self.order, place - self.order + 1, np.where(starts, place, 0)))
        widths = np.where(starts, 0, place - np.roll(reach, 1))
        if widths.max(initial=0) > WIDEST:
            raise InputError(
                f"Errors of order {self.order} need {self.order} times in a row with no gap at least once in every "
                f"{WIDEST} rows, and this series has too many gaps for that. Lower the order."
            )
        return Windows.of(order, widths, time, relative=True)

    def start(self, line: Timeline, residuals: Tensor, x: Tensor) -> Tensor:
        gaps, values = line.gaps()[1:], residuals.numpy()[line.order()]
        self.span = 1.0 if self.whole_steps else float(np.nanmedian(gaps))
        self.rows = int(line.index.bincount().max())
        near = gaps < 1.5 * self.span
        pairs = values[1:][near], values[:-1][near]
        first = np.clip(
            2 * pairs[0] @ pairs[1] / (np.square(pairs).sum() or 1), -0.95 if self.whole_steps else 0.05, 0.95
        )
        share = math.asin(first) / math.pi + 0.5 if self.whole_steps else 2 * math.asin(first) / math.pi
        return pad(torch.special.ndtri(residuals.new_tensor([share])), (0, self.order - 1))[: len(self.names)]

    def state(self, points: Tensor) -> tuple[Tensor, Tensor]:
        share = torch.special.ndtr(points)
        slope = torch.sin(math.pi * share) if self.whole_steps else torch.cos(math.pi / 2 * share)
        near_root = math.sqrt(NEAR_ROOT / self.rows) * torch.exp(-self.rows * slope.square() / 4)
        weight = ((slope + near_root).log() - points.square() / 2).sum(-1)
        if self.known:
            return self.given({}).to(points).expand(len(points), -1), weight
        if self.whole_steps:
            return -torch.cos(math.pi * share), weight
        return (torch.sin(math.pi / 2 * share) ** (1 / self.span)).clamp(min=LEAST_CORRELATION), weight

    def values(self, state: Tensor) -> Tensor:
        return _levinson(state)[0][:, : len(self.names)]

    def given(self, theta: Mapping[str, Tensor]) -> Tensor:
        held = {name: torch.tensor([value], dtype=torch.float64) for name, value in self.known.items()}
        coefficients = torch.stack([(held or theta)[name] for name in self.every], dim=-1)
        partial: list[Tensor] = []
        while coefficients.shape[1]:
            rest, last = coefficients[:, :-1], coefficients[:, -1:]
            coefficients = (rest + last * rest.flip(1)) / (1 - last.square())
            partial.insert(0, last)
        state = torch.cat(partial, dim=1)
        if len(state) == 1 and not ((state < 1) & (state > -1 if self.whole_steps else state >= 0)).all():
            limits = "-1 and 1" if self.whole_steps else "0 and 1"
            raise InputError(
                f"ar1 must lie between {limits}."
                if self.order == 1
                else f"These values of {', '.join(self.every)} give errors that grow without bound."
            )
        return state

    def covariance(self, state: Tensor, keys: Tensor) -> Tensor:
        lags, places = (keys[:, :, None] - keys[:, None]).abs().unique(return_inverse=True)
        return self.autocorrelations(state, lags)[:, places]

    def taps_of(self, state: Tensor, keys: Tensor) -> Tensor:
        if keys.shape[1] != 2:
            return super().taps_of(state, keys)
        correlation = self.autocorrelations(state, keys[:, 1])
        own = ((1 - correlation) * (1 + correlation)).rsqrt()
        return torch.stack([own, -correlation * own], dim=-1)

    def autocorrelations(self, state: Tensor, lags: Tensor) -> Tensor:
        """(point, lag). Those of the first lags are carried on by powers of the companion matrix."""
        if self.order == 1:
            return state ** lags.to(state)
        coefficients, first = _levinson(state)
        shift = torch.eye(self.order, dtype=state.dtype, device=state.device)[1:].expand(len(state), -1, -1)
        power, steps = torch.cat([shift, coefficients.flip(1)[:, None]], dim=1), lags.long()
        values = first[:, None, :-1].expand(-1, len(lags), -1)
        for bit in range(int(steps.max()).bit_length()):
            values, power = (
                torch.where(((steps >> bit)[:, None] % 2 == 1).to(state.device), values @ power.mT, values),
                power @ power,
            )
        return values[..., 0]


def _levinson(partial: Tensor) -> tuple[Tensor, Tensor]:
    """The coefficients, and the autocorrelations from lag 0 to the order."""
    coefficients, correlations, left = partial[:, :0], torch.ones_like(partial[:, :1]), 1.0
    for last in partial.split(1, dim=1):
        more = (coefficients * correlations[:, 1:].flip(1)).sum(1, keepdim=True) + last * left
        coefficients = torch.cat([coefficients - last * coefficients.flip(1), last], dim=1)
        correlations, left = torch.cat([correlations, more], dim=1), left * (1 - last.square())
    return coefficients, correlations


class Unstructured(Structure):
    """Any covariance Σ of the visits, which is its state, in units of `scale`.

    The weight is Fisher and Cornish's, `det(Σ)^−visits`, under which complete data give each visit its exact t
    interval. The coordinates are Bartlett's, which are then independent: Σ⁻¹ = CᵀC, and C is a lower triangle, with
    logs on its diagonal, times the pilot's.

    Attributes:
        sparse: Too few subjects have every visit for that weight to have a finite integral. It is then flat in the
            correlations and in the log of each sd.
    """

    has_scale = True
    scale, sparse = 1.0, False

    def __init__(self, visits: tuple[str, ...], known: Mapping[str, float]) -> None:
        self.size, self._pairs = len(visits), torch.triu_indices(len(visits), len(visits), 1)
        pairs = (f"corr[{visits[a]},{visits[b]}]" for a, b in self._pairs.T.tolist())
        self.names = (*(f"sigma[{visit}]" for visit in visits), *pairs)
        self.ranges = {name: (0.0, math.inf) if at < self.size else (-1.0, 1.0) for at, name in enumerate(self.names)}
        self._pilot = torch.eye(self.size, dtype=torch.float64)
        if held := [name for name in self.names if name in known]:
            raise InputError(f"fixed cannot hold {held[0]}: an unstructured covariance is estimated as a whole.")

    def windows(self, line: Timeline, order: np.ndarray) -> Windows:
        place = np.arange(len(order))
        first = np.maximum.accumulate(np.where(np.diff(line.index.numpy()[order], prepend=-1) != 0, place, 0))
        return Windows.of(order, place - first, line.time.numpy()[order], relative=False)

    def start(self, line: Timeline, residuals: Tensor, x: Tensor) -> Tensor:
        self.scale, visit = float(residuals.square().mean().sqrt()), line.time.long()
        wide = residuals.new_zeros(len(line.series), self.size).index_put((line.index, visit), residuals / self.scale)
        seen = torch.zeros_like(wide).index_put((line.index, visit), wide.new_ones(()))
        # What each visit alone must pay for is at most the rank of its own rows.
        complete = seen.all(1)[line.index]
        ranks = [int(torch.linalg.matrix_rank(x[complete & (visit == at)])) for at in range(self.size)]
        self.sparse = int(seen.all(1).sum()) < self.size + max(ranks) + 1
        sds = (wide.square().sum(0) / seen.sum(0)).sqrt()
        if (exact := sds < 1e-8).any():
            raise InputError(
                f"The model fits {line.name} {line.visits[int(exact.double().argmax())]} exactly, so that visit has "
                "no variance. If it is a baseline that is the same for all, or has too few subjects, leave it out with "
                "subset=."
            )
        values, vectors = torch.linalg.eigh((wide / sds).T @ (wide / sds) / (seen.T @ seen))
        pilot = (vectors * values.clamp(min=0.01)) @ vectors.T * sds * sds[:, None]
        self._pilot = torch.linalg.inv(torch.linalg.cholesky(pilot))
        return wide.new_zeros(len(self.names))

    def state(self, points: Tensor) -> tuple[Tensor, Tensor]:
        logs, below = points[:, : self.size], points[:, self.size :]
        eye = torch.eye(self.size, dtype=points.dtype, device=points.device)
        units = eye[self._pairs[1], :, None] * eye[self._pairs[0], None]
        factor = (torch.diag_embed(logs.exp()) + torch.tensordot(below, units, 1)) @ self._pilot.to(points)
        root = torch.linalg.solve_triangular(factor, eye, upper=False)
        covariance, weight = root @ root.mT, logs @ eye.cumsum(0).sum(1).sub(1)
        if self.sparse:
            variances = covariance.diagonal(dim1=1, dim2=2)
            weight = weight - 2 * self.size * logs.sum(-1) - (self.size + 1) / 2 * variances.log().sum(-1)
        return covariance, weight

    def values(self, state: Tensor) -> Tensor:
        sds, (a, b) = state.diagonal(dim1=1, dim2=2).sqrt(), self._pairs
        return torch.cat([self.scale * sds, state[:, a, b] / (sds[:, a] * sds[:, b])], dim=1)

    def given(self, theta: Mapping[str, Tensor]) -> Tensor:
        values, (a, b) = torch.stack([theta[name] for name in self.names], dim=-1), self._pairs
        sds = values[:, : self.size] / self.scale
        matrix = torch.diag_embed(torch.ones_like(sds))
        matrix[:, a, b] = matrix[:, b, a] = values[:, self.size :]
        if len(values) == 1 and (torch.linalg.cholesky_ex(matrix).info.any() or not (sds > 0).all()):
            raise InputError("These sds and correlations are not those of any covariance between the visits.")
        return matrix * sds[:, None] * sds[:, :, None]

    def covariance(self, state: Tensor, keys: Tensor) -> Tensor:
        return state[:, keys.long()[:, :, None], keys.long()[:, None]]


def structure_of(data: Equation) -> Structure:
    assert data.correlation is not None and data.timeline is not None
    if data.correlation.kind == "unstructured":
        return Unstructured(data.timeline.visits, data.fixed)
    return Autoregression(data.correlation.order, data.correlation.whole_steps, data.fixed)
