"""The likelihood of the rows, given the parameters and the effects."""

from collections.abc import Sequence

import torch
from torch import Tensor

from efi_lightning.inference.laws.base import Law, Observed
from efi_lightning.inference.predictors.layout import Layout, Spread
from efi_lightning.inference.predictors.means import Predictor


class Rows:
    """In every method `free` is (point, parameter), unconstrained, and `scales` holds each effect's spread, (point, 1).

    Unless a method says otherwise, `effects` holds each effect's value u in each row, (..., point, row).

    Attributes:
        start: The first guess at `free`.
        names: Of `free`.
        anchored: Parameters that the pilot must keep near their start, as its way of fitting cannot settle them.
    """

    layout: Layout
    start: Tensor
    names: Sequence[str]
    anchored: Sequence[int] = ()

    def first_effects(self) -> list[Tensor]:
        """The first guess at each effect's value in each group, (1, group)."""
        return [self.start.new_zeros(1, groups) for groups in self.layout.groups]

    def log_prob(self, free: Tensor, scales: Sequence[Tensor], effects: Sequence[Tensor]) -> Tensor:
        """(..., point, row)."""
        raise NotImplementedError

    def log_jacobian(self, free: Tensor, scales: Sequence[Tensor], effects: Sequence[Tensor]) -> Tensor:
        """(point,), the fiducial weight of `free` and the spreads."""
        raise NotImplementedError

    def steering(self, free: Tensor, spread: Spread, effects: Sequence[Tensor]) -> Tensor:
        """Close to `log_jacobian`, and differentiable."""
        return spread.rough_jacobian

    def curvature(
        self, free: Tensor, scales: Sequence[Tensor], effects: Sequence[Tensor]
    ) -> tuple[Tensor, list[Tensor]]:
        """At one point, the rows of a least-squares problem with the same information, as `Products` takes them."""
        raise NotImplementedError

    def parameters(self, free: Tensor, scales: Sequence[Tensor]) -> Tensor:
        """The reported values of `free`, and then of the unknown spreads, which are all that `scales` holds here."""
        raise NotImplementedError

    def free(self, parameters: Tensor) -> Tensor:
        """The inverse of `parameters`."""
        raise NotImplementedError

    def log_priors(self, spread: Spread, effects: Sequence[Tensor]) -> list[Tensor]:
        """The log density of the noise w, from each effect's value in each group."""
        return [-w.square() / 2 for w in spread.independent([*map(torch.div, effects, spread.scales)])]

    def reported(self, scales: Sequence[Tensor], effects: Sequence[Tensor]) -> list[Tensor]:
        """The effects as they are kept, from their values in each group."""
        return list(effects)


class LawRows(Rows):
    """A law of the response, given a predictor. `free` is the predictor's coefficients and then the law's extras.

    For counts and classes the weight is Jeffreys', from the information about the coefficients, the extras and each
    spread given w. For numbers it is the volume of the uncensored equation's Jacobian.
    """

    def __init__(
        self, layout: Layout, law: Law, seen: Observed, predictor: Predictor, names: Sequence[str], start: Tensor
    ) -> None:
        self.layout, self.law, self.predictor, self.names = layout, law, predictor, (*names, *law.names)
        self.seen = seen._replace(kind=next((kind for kind, rows in seen.kinds().items() if rows.all()), None))
        self.size = len(start)
        rough = predictor(start[None], [start.new_zeros(1, len(seen.low))] * len(layout.effects))[0]
        self.start = torch.cat([start, law.start(seen, rough)])

    def parts(self, free: Tensor, effects: Sequence[Tensor]) -> tuple[Tensor, Tensor]:
        return self.predictor(free[:, : self.size], effects), free[:, self.size : len(self.names), None]

    def log_prob(self, free: Tensor, scales: Sequence[Tensor], effects: Sequence[Tensor]) -> Tensor:
        return self.law.log_likelihood(self.seen, *self.parts(free, effects))

    def _jacobian(self, free: Tensor, scales: Sequence[Tensor], effects: Sequence[Tensor]) -> Tensor:
        """Of the predictor in the coefficients and the spreads: (point, column, row)."""
        fixed, slopes = self.predictor.slopes(free[:, : self.size], effects)
        own = [slope * effect / scale for slope, effect, scale in zip(slopes, effects, scales, strict=True)]
        return torch.cat([fixed, torch.stack(own, dim=1)], dim=1)

    def log_jacobian(self, free: Tensor, scales: Sequence[Tensor], effects: Sequence[Tensor]) -> Tensor:
        (predictor, extras), jacobian = self.parts(free, effects), self._jacobian(free, scales, effects)
        if not self.law.discrete:
            if self.law.names:
                jacobian = torch.cat([jacobian, (self.seen.recorded() - predictor)[:, None]], dim=1)
            return log_root((jacobian * self.seen.size) @ jacobian.mT)
        information = self.law.weight(self.seen, predictor, extras)
        matrix = (jacobian * information.predictor[:, None]) @ jacobian.mT
        if information.extras is None:
            return log_root(matrix)
        if information.cross is None:
            return log_root(matrix) + log_root(information.extras)
        cross = information.cross @ jacobian.mT
        return log_root(torch.cat([torch.cat([matrix, cross.mT], -1), torch.cat([cross, information.extras], -1)], -2))

    def steering(self, free: Tensor, spread: Spread, effects: Sequence[Tensor]) -> Tensor:
        # Where a class is separated, only Jeffreys' weight holds the coefficients back.
        if self.law.discrete:
            return self.log_jacobian(free, spread.scales, effects)
        return spread.rough_jacobian

    def curvature(
        self, free: Tensor, scales: Sequence[Tensor], effects: Sequence[Tensor]
    ) -> tuple[Tensor, list[Tensor]]:
        law, root = self.law, self.root_weights(free, effects)
        information, count = law.information(self.seen, *self.parts(free, effects)), len(law.names)
        eye = torch.eye(count, dtype=free.dtype)
        if information.cross is None or information.extras is None:
            # The rows may hold next to no information about a shape.
            about = 2 * law.events(self.seen) if information.extras is None else information.extras[0] + 0.25
            cross, left = root.new_zeros(count, len(root)), eye * about
        else:
            cross = information.cross[0] / root
            left = information.extras[0] - cross @ cross.T
        values, vectors = torch.linalg.eigh(left)
        alone = torch.nn.functional.pad((vectors * values.clamp(min=0).sqrt()).T, (self.size, 0))
        fixed, slopes = self.predictor.slopes(free[:, : self.size], effects)
        return torch.cat([torch.cat([fixed[0] * root, cross]).T, alone]), [slope.flatten() * root for slope in slopes]

    def root_weights(self, free: Tensor, effects: Sequence[Tensor]) -> Tensor:
        """At one point, the root of each row's information about its predictor."""
        law, seen, parts = self.law, self.seen, self.parts(free, effects)
        weights = law.information(seen, *parts).predictor[0]
        if not law.discrete:
            bend = -law.slopes(seen, *parts)[1][0]
            weights = torch.where(seen.low == seen.high, weights, bend.nan_to_num(0.0).maximum(0.02 * weights))
        return weights.clamp(min=1e-12 * float(weights.mean())).sqrt()

    def parameters(self, free: Tensor, scales: Sequence[Tensor]) -> Tensor:
        coefficients = self.predictor.coefficients(free[:, : self.size])
        return torch.cat([coefficients, self.law.constrain(free[:, self.size :]), *scales], dim=-1)

    def free(self, parameters: Tensor) -> Tensor:
        coefficients, extras = (
            self.predictor.free(parameters[:, : self.size]),
            parameters[:, self.size : len(self.names)],
        )
        return torch.cat([coefficients, self.law.unconstrain(extras)], dim=-1)


def log_root(matrices: Tensor) -> Tensor:
    """Half the log determinant of each, and −∞ for one that is not positive definite."""
    root, failed = torch.linalg.cholesky_ex(matrices)
    return root.diagonal(dim1=-2, dim2=-1).log().sum(-1).masked_fill(failed > 0, -torch.inf)
