"""A linear mixed model that is close to a likelihood."""

import torch
from torch import Tensor
from torch.nn.functional import pad

from efi_lightning.inference.latent import blocks
from efi_lightning.inference.latent.elimination import Elimination, eliminate
from efi_lightning.inference.latent.products import Products
from efi_lightning.inference.latent.rows import Rows
from efi_lightning.inference.latent.target import Middle, mode_of_spreads
from efi_lightning.inference.predictors.layout import Spread

ALTERNATIONS = 60  # about five are needed, unless a coefficient is far out
LEAST_GAIN = 0.03  # of a step, in the log density
PAIRS = 6  # of antithetic draws of the effects, over which the scores are averaged
# A row's mean information over those draws, over the information that it is given. From 2, the steps would diverge.
OVERSHOOT = 1.5
HALVINGS = 14  # of a step that does not gain
FLAT = 1e-11  # an eigenvalue of the scaled information that is lost in rounding
HEADROOM = 1e8  # added to the working sum of squares, of which only differences matter, to keep it positive


class WorkingModel:
    """Alternates Fisher scoring for the parameters and effects with a search for the spreads.

    Scores are averaged over a few draws of the effects, and not taken at their mode. At the mode the rows seem to fit
    too well, which would shrink σ, and with few rows a group would send it to zero.

    Attributes:
        free: The parameters. The linear model's coefficients are changes to them.
        centre, covariance: Of the spreads' coordinates.
        flat: The parameters that the rows do not identify.
    """

    elimination: Elimination

    def __init__(self, rows: Rows) -> None:
        self.rows, self.layout, self.free = rows, rows.layout, rows.start
        layout = self.layout
        self.effects = rows.first_effects()
        self.centre = self.free.new_zeros(len(layout.names))
        self.covariance = torch.eye(len(self.centre), dtype=torch.float64)
        self.flat: list[str] = []
        self.units = self.free.new_ones(len(layout.effects))
        self._jitter = [0 * values for values in self.effects]
        self.units = self._products().units
        generator = torch.Generator().manual_seed(0)
        noise = [torch.randn(PAIRS, groups, dtype=torch.float64, generator=generator) for groups in layout.groups]
        self._noise = [torch.cat([part, -part]) / part.square().mean(0).sqrt() for part in noise]
        self._jitter = [1e-3 * unit * part for unit, part in zip(self.units, self._noise, strict=True)]
        for step in range(ALTERNATIONS):
            self._linearise()
            if self.flat or self._advance(may_stop=step > 0, last=step == ALTERNATIONS - 1):
                break

    @property
    def spread(self) -> Spread:
        return self.layout.spread(self.centre[None], self.units)

    def values(self) -> Tensor:
        """The reported parameters here, in the order that `Laplace` has them."""
        spread, layout = self.spread, self.layout
        own = self.rows.parameters(self.free[None], [spread.scales[at] for at in layout.scaled])
        return torch.cat([own, *layout.correlations_of(spread.roots)], dim=-1)[0]

    def mode(self) -> Middle:
        wide = self.layout.wide_scales(self.centre, self.covariance, self.units)
        return Middle(self.free, self.effects, self.spread.scales, wide, self.centre[None, len(wide) :])

    def _products(self) -> Products:
        effects = self.layout.by_row(self.effects)
        fixed, columns = self.rows.curvature(self.free[None], self.spread.scales, effects)
        around = self.layout.by_row([*map(torch.add, self.effects, self._jitter)])
        usual = self.rows.bends(self.free.expand(max(map(len, around), default=1), -1), around).nanmean(0)
        stiffer = (usual / (OVERSHOOT * self.rows.bends(self.free[None], effects)[0])).nan_to_num(1.0, 1.0).clamp(min=1)
        factor = pad(stiffer.sqrt(), (0, len(fixed) - len(stiffer)), value=1.0)
        fixed, columns = fixed * factor[:, None], [column * factor[: len(column)] for column in columns]
        pairs = zip(columns, effects, strict=True)
        fitted = sum((column.view(-1, value.shape[1]) * value for column, value in pairs), fixed.new_zeros(1))
        y = pad(fitted.flatten(), (0, len(fixed) - fitted.numel()))
        return Products(self.layout, columns, torch.cat([fixed, y[:, None]], dim=1))

    def _fit(self, free: Tensor, effects: list[Tensor], spread: Spread) -> Tensor:
        """The mean log likelihood around these effects, with the fiducial weight's pull on the parameters."""
        around = self.layout.by_row([*map(torch.add, effects, self._jitter)])
        points = free.expand(2 * PAIRS, -1)
        pull = self.rows.pull(points, around).nan_to_num(0.0, 0.0, 0.0)
        anchor = (free - self.rows.start)[list(self.rows.anchored)].square().sum() / 2
        return self.rows.log_prob(points, spread.scales, around).sum(-1).mean() + pull.mean() - anchor

    def _linearise(self) -> None:
        products, spread = self._products(), self.spread
        for _ in range(HALVINGS):
            with torch.enable_grad():
                leaves = [value.detach().requires_grad_() for value in (self.free, *self.effects)]
                fit = self._fit(leaves[0], leaves[1:], spread)
                to_free, *to_effects = torch.autograd.grad(fit, leaves, materialize_grads=True)
            if fit.isfinite() and all(slope.isfinite().all() for slope in (to_free, *to_effects)):
                break
            self._jitter = [part / 2 for part in self._jitter]  # some draws left the equation's domain
        for border, slope in zip(products.border, to_effects, strict=True):
            border[:, -1] += slope[0]
        corner = products.corner
        corner[:-1, -1] += to_free
        corner[-1, :-1] += to_free
        corner[-1, -1] += HEADROOM + 1e3 * float(fit.detach().abs().nan_to_num(0.0, 0.0))
        corner.diagonal()[list(self.rows.anchored)] += 1
        scale = corner.diagonal()[:-1].clamp(min=1e-300).rsqrt()
        values, vectors = torch.linalg.eigh((corner[:-1, :-1] * scale * scale[:, None]).nan_to_num(0.0, 0.0, 0.0))
        unknown = (vectors[:, values < FLAT].abs() > 0.01).any(-1).tolist()
        self.flat = [name for name, is_flat in zip(self.rows.names, unknown, strict=False) if is_flat]
        self.elimination = eliminate(products)

    def _marginal(self, points: Tensor) -> Tensor:
        spread = self.layout.spread(points, self.units)
        root, outer = self.elimination.solve(spread)
        log_root = self.elimination.log_root(spread, root, outer)
        return spread.log_weight + spread.rough_jacobian - log_root - outer.squares / 2

    def _advance(self, may_stop: bool, last: bool) -> bool:
        """Move to the linear model's best fit, or towards it. Gives True, and stays, if that gains next to nothing."""
        elimination, layout, before = self.elimination, self.layout, self.centre
        if len(self.centre):
            chunk = max(1, 2**20 // elimination.cells)
            self.centre, self.covariance = mode_of_spreads(
                lambda points: torch.cat([self._marginal(part) for part in points.split(chunk)]), self.centre, 0.1
            )
        spread = self.spread
        root, outer = elimination.solve(spread)

        def draw(noise: list[Tensor]) -> tuple[list[Tensor], Tensor]:
            still = self.free.new_zeros(1 + 2 * PAIRS, len(self.free))
            rest = torch.cat([*(noise[at] for at in layout.rest), still], 1)
            values = torch.cat([outer.draw(row[None]) for row in rest]) if layout.rest else outer.draw(rest[:1])
            scores = [
                score + noise[at] for score, at in zip(elimination.lead_scores(root, values), layout.lead, strict=True)
            ]
            return elimination.arrange(blocks.backward(root, scores), values)

        def prior(effects: list[Tensor]) -> float:
            return (
                -sum(float(w.square().sum()) for w in spread.independent([*map(torch.div, effects, spread.scales)])) / 2
            )

        effects, shift = draw([pad(part, (0, 0, 1, 0)) for part in self._noise])
        value_before = float(self._fit(self.free, self.effects, spread)) + prior(self.effects)
        gain = 0.0
        for share in 0.5 ** torch.arange(HALVINGS, dtype=torch.float64):
            free = self.free + share * shift[0]
            trial = [torch.lerp(old, new[:1], share) for old, new in zip(self.effects, effects, strict=True)]
            if (gain := float(self._fit(free, trial, spread)) + prior(trial) - value_before) > -LEAST_GAIN / 10:
                break
        self._jitter = [values[1:] - values[:1] for values in effects]
        moved = self.centre - before
        if may_stop and not (
            gain > LEAST_GAIN or float(moved @ torch.linalg.solve(self.covariance, moved)) > 3 * LEAST_GAIN
        ):
            return True
        if gain > -LEAST_GAIN and not last:
            self.free, self.effects = free, trial
        return False
