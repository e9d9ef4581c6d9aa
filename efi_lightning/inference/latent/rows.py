"""The likelihood of the rows, given the parameters and the effects."""

from collections.abc import Sequence

import torch
from torch import Tensor
from torch.nn.functional import pad

from efi_lightning.inference.predictors.layout import Layout, Spread
from efi_lightning.inference.target.regression import Direction, Regression
from efi_lightning.inference.target.weight import by_row

LEAST_INFORMATION = (
    0.25  # that a proposal takes there to be about an extra: the rows may say next to nothing of a shape
)


class Rows:
    """In every method `free` is (point, parameter), unconstrained, and `scales` holds each effect's spread, (point, 1).

    Unless a method says otherwise, `effects` holds each effect's value u in each row, (..., point, row).

    Attributes:
        start: The first guess at `free`.
        names: Of `free`.
        anchored: Parameters that the pilot must keep near their start, as its way of fitting cannot settle them.
        linear: Whether the effects act on the predictor in straight lines.
    """

    layout: Layout
    start: Tensor
    names: Sequence[str]
    anchored: Sequence[int] = ()
    linear = False

    @property
    def length(self) -> int:
        """How many rows there are."""
        return len(self.layout.effects[0].index)

    def first_effects(self) -> list[Tensor]:
        """The first guess at each effect's value in each group, (1, group)."""
        return [self.start.new_zeros(1, groups) for groups in self.layout.groups]

    def log_prob(self, free: Tensor, scales: Sequence[Tensor], effects: Sequence[Tensor]) -> Tensor:
        """(..., point, row), with all its constants."""
        raise NotImplementedError

    def log_jacobian(self, free: Tensor, scales: Sequence[Tensor], effects: Sequence[Tensor]) -> Tensor:
        """(point,), the fiducial weight of `free` and the spreads."""
        raise NotImplementedError

    def steering(self, free: Tensor, spread: Spread, effects: Sequence[Tensor]) -> Tensor:
        """Close to `log_jacobian`, and differentiable."""
        return spread.rough_jacobian

    def pull(self, free: Tensor, effects: Sequence[Tensor]) -> Tensor:
        """(point,), the weight of `free` alone, where the search needs that to hold the parameters back."""
        return free.new_zeros(len(free))

    def curvature(
        self, free: Tensor, scales: Sequence[Tensor], effects: Sequence[Tensor]
    ) -> tuple[Tensor, list[Tensor]]:
        """At one point, the rows of a least-squares problem with the same information, as `Products` takes them."""
        raise NotImplementedError

    def bends(self, free: Tensor, effects: Sequence[Tensor]) -> Tensor:
        """(point, row): each row's information about its predictor, up to a factor that the effects do not change."""
        return torch.ones_like(effects[0])

    def parameters(self, free: Tensor, scales: Sequence[Tensor]) -> Tensor:
        """The reported values of `free`, and then of the unknown spreads, which are all that `scales` holds here."""
        raise NotImplementedError

    def free(self, parameters: Tensor) -> Tensor:
        """The inverse of `parameters`, for `free`."""
        raise NotImplementedError

    def scales(self, spreads: Tensor) -> Tensor:
        """The inverse of `parameters`, for the spreads, (point, spread)."""
        return spreads

    def log_priors(self, spread: Spread, effects: Sequence[Tensor]) -> list[Tensor]:
        """The log density of the noise w, from each effect's value in each group."""
        return self.noise_log_prob(spread.independent([*map(torch.div, effects, spread.scales)]))

    def noise_log_prob(self, noise: Sequence[Tensor]) -> list[Tensor]:
        """Of each effect's independent noise, less the standard normal law's constant."""
        return [-w.square() / 2 for w in noise]

    def reported(self, scales: Sequence[Tensor], effects: Sequence[Tensor]) -> list[Tensor]:
        """The effects as they are kept, from their values in each group."""
        return list(effects)


class LawRows(Rows):
    """A regression whose predictors the effects shift. `free` has its coefficients on orthonormal columns.

    The weight is the regression's own, with one more column for each spread, given w.
    """

    def __init__(self, layout: Layout, regression: Regression, start: Tensor) -> None:
        self.layout, self.regression, self.law, self.names = layout, regression, regression.law, regression.names
        self.table, self._triangle = regression.orthonormal
        self.seen, self.size, self.start = self.table.seen.with_kind(), regression.columns, self._triangle @ start
        self.linear = regression.mean.linear and not regression.varying
        self.flat = self.law.flat(self.seen)

    @property
    def length(self) -> int:
        return self.regression.rows

    def shifts(self, free: Tensor, effects: Sequence[Tensor]) -> dict[str, Tensor]:
        return self.layout.shifts(effects)

    def parts(self, free: Tensor, effects: Sequence[Tensor]) -> tuple[Tensor, Tensor]:
        """The predictor and the extras."""
        arguments = self.table, free[:, None, : len(self.names)], self.shifts(free, effects)
        return self.regression.predictor(*arguments), self.regression.extras(*arguments)

    def log_prob(self, free: Tensor, scales: Sequence[Tensor], effects: Sequence[Tensor]) -> Tensor:
        return self.seen.counted(self.law.log_prob(self.seen, *self.parts(free, effects)))

    def directions(self, scales: Sequence[Tensor], effects: Sequence[Tensor]) -> list[Direction]:
        own = self.layout.effects
        return [(own[at].parameter, own[at].x * effects[at] / scales[at]) for at in self.layout.scaled]

    def columns(self, free: Tensor, effects: Sequence[Tensor]) -> Tensor | None:
        """The predictor's Jacobian, (point, coefficient, row), if it is not the regression's own."""
        return None

    def log_jacobian(self, free: Tensor, scales: Sequence[Tensor], effects: Sequence[Tensor]) -> Tensor:
        return self._weight(free, effects, self.directions(scales, effects))

    def pull(self, free: Tensor, effects: Sequence[Tensor]) -> Tensor:
        return super().pull(free, effects) if self.flat else self._weight(free, effects, ())

    def _weight(self, free: Tensor, effects: Sequence[Tensor], directions: Sequence[Direction]) -> Tensor:
        regression, own = self.regression, free[:, : len(self.names)]
        arguments = self.shifts(free, effects), directions, self.columns(free, effects)
        weight = regression.weight_given(self.table, own, *arguments)
        return weight if regression.cut is None else weight + regression.log_cut(self.plain(own))

    def steering(self, free: Tensor, spread: Spread, effects: Sequence[Tensor]) -> Tensor:
        # Where rows are separated, only the weight holds the coefficients back.
        return spread.rough_jacobian if self.flat else self.log_jacobian(free, spread.scales, effects)

    def curvature(
        self, free: Tensor, scales: Sequence[Tensor], effects: Sequence[Tensor]
    ) -> tuple[Tensor, list[Tensor]]:
        regression, law, root = self.regression, self.law, self.root_weights(free, effects)
        about = law.information(self.seen, *self.parts(free, effects)).times(self.seen.frequency)
        shifts = regression.inside(self.shifts(free, effects))
        _, fixed, slopes = regression.mean.linearise(self.table.x, free[:, : self.size], shifts)
        eye = torch.eye(len(law.names), dtype=free.dtype)
        if (own := regression.own_columns()) is not None:
            # Each of the table's rows gives a row for the predictor and one for each extra.
            matrices = by_row(about._replace(predictor=root.square()[None]), len(own))[0].permute(2, 0, 1)
            roots = torch.linalg.cholesky_ex(matrices + LEAST_INFORMATION / len(root) * pad(eye, (1, 0, 1, 0))).L
            through = roots.permute(1, 2, 0).flatten(1)  # (predictor or extra, copy × row)
            rows = [
                part[0].repeat(1, 1 + len(own)) * factor for part, factor in zip([fixed, *own], through, strict=True)
            ]
            places = {name: at for at, name in enumerate(law.names, 1)}
            return torch.cat(rows).T, [
                (e.x * slopes.get(e.parameter, 1.0)).flatten().repeat(1 + len(own))
                * through[places.get(e.parameter, 0)]
                for e in self.layout.effects
            ]
        cross = root.new_zeros(len(eye), len(root)) if about.cross is None else about.cross[0] / root
        extras = about.summed()
        left = eye * LEAST_INFORMATION if extras is None else extras[0] - cross @ cross.T + eye * LEAST_INFORMATION
        values, vectors = torch.linalg.eigh(left)
        alone = pad((vectors * values.clamp(min=0).sqrt()).T, (self.size, 0))
        columns = [(effect.x * slopes[effect.parameter]).flatten() * root for effect in self.layout.effects]
        return torch.cat([torch.cat([fixed[0] * root, cross]).T, alone]), columns

    def bends(self, free: Tensor, effects: Sequence[Tensor]) -> Tensor:
        law, seen, parts = self.law, self.seen, self.parts(free, effects)
        weights = law.information(seen, *parts).predictor.expand_as(parts[0])
        if seen.kind != "exact":
            bend = -law.slopes(seen, *parts)[1]
            weights = torch.where(seen.low == seen.high, weights, bend.nan_to_num(0.0).maximum(0.02 * weights))
        return weights.maximum(1e-12 * weights.mean(-1, keepdim=True))

    def root_weights(self, free: Tensor, effects: Sequence[Tensor]) -> Tensor:
        """At one point, the root of each row's information about its predictor."""
        return self.seen.counted(self.bends(free, effects)[0]).sqrt()

    def plain(self, free: Tensor) -> Tensor:
        """The regression's own unconstrained parameters."""
        return torch.linalg.solve_triangular(self._triangle.T, free[:, : len(self.names)], upper=False, left=False)

    def parameters(self, free: Tensor, scales: Sequence[Tensor]) -> Tensor:
        return torch.cat([self.regression.constrain(self.plain(free)), *scales], dim=-1)

    def free(self, parameters: Tensor) -> Tensor:
        return self.regression.unconstrain(parameters[:, : len(self.names)]) @ self._triangle.T
