"""Whether a regression's coefficients can grow for ever, because no row's fit gets worse, and what to say of that."""

import math
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import torch
from torch import Tensor

from efi_lightning.core.suggest import listing
from efi_lightning.inference.boundary.cone import ZERO, Cone, find_cone
from efi_lightning.inference.boundary.openings import Edge
from efi_lightning.inference.laws.categorical import Categorical
from efi_lightning.inference.target.regression import Regression

if TYPE_CHECKING:
    from scipy.sparse import sparray


@dataclass
class Separation:
    """The cone of a likelihood.

    Attributes:
        likelihood: The same, with a weight that fades along the cone, so that the density is proper.
        reason: Why the EFI engine has no draws.
    """

    cone: Cone
    likelihood: Regression
    reason: str
    warning: str

    def edges(self, free: Tensor) -> list[Edge]:
        """Also cuts off any spikes of the density, whose mode is `free`."""
        likelihood = self.likelihood
        if not likelihood.law.location_scale:
            likelihood.cut = self.cone.cut(likelihood.constrain(free))
            return self.cone.edges()
        extras = likelihood.extras(likelihood.table, free[None])
        return self.cone.edges(float(likelihood.law.log_scale(extras).max().exp()))  # type: ignore[attr-defined]


def find_separation(likelihood: Regression) -> Separation | None:
    """It is the same with or without random effects, which the cone's moves leave alone."""
    if not _may_separate(likelihood) or (cone := find_cone(_margins(likelihood))) is None:
        return None
    seen, columns = likelihood.table.seen, listing(_culprits(likelihood, cone), 8)
    reach = (torch.as_tensor(cone.moves[:, : likelihood.columns]) @ likelihood.table.x).abs()
    censored = (reach > ZERO * reach.amax(1, keepdim=True)).any(0) & (seen.low != seen.high)
    if censored.any():
        reason = f"Every row that bears on {columns} is censored, so the data bound that effect on one side only."
        advice = "Use the closed end of the interval. The estimate is little more than that end."
        return Separation(cone, _fading(likelihood, censored), reason, f"{reason} {advice}")
    what = "zeros and the other counts" if likelihood.law.link == "log" else "classes"
    what = "smallest values and the others" if likelihood.law.levels_off or not likelihood.law.step else what
    reason = (
        f"The {what} are separated by {columns}: the farther those coefficients go one way, the better the fit, so "
        "the data put no bound on that side."
    )
    advice = "Read such an effect as 'at least this large', from the closed end of its interval."
    return Separation(cone, likelihood, reason, f"{reason} A group with no events does this too. {advice}")


def _may_separate(likelihood: Regression) -> bool:
    """A quick look, which spares most tables the linear programme: rows that fit best at one value may hold it all."""
    if not (likelihood.mean.linear and likelihood.columns) or likelihood.unlinked:
        return False
    if getattr(likelihood, "penalty", None) is not None:
        return False
    held = likelihood.table.x[:, likelihood.law.sides(likelihood.table.seen) == 0]
    if held.shape[1] < len(held) or len(likelihood.law.margins(likelihood.table.seen.take(slice(1)))) > 1:
        return True
    held = held / likelihood.table.x.norm(dim=1, keepdim=True)
    return bool(torch.linalg.svdvals(torch.linalg.qr(held.T, mode="r").R)[-1] < 1e-11)


def _columns(likelihood: Regression) -> list[Tensor]:
    """Those of the predictor and of each extra, (column, row)."""
    table, ones = likelihood.table, torch.ones_like(likelihood.table.offset)[None]
    return [table.x, *(ones if span is None else table.others[span] for span in likelihood.spans)]


def _margins(likelihood: Regression) -> "sparray":
    """The law's margins, as a linear function of the first parameters."""
    from scipy import sparse

    law = likelihood.law
    # An extra with a limit and no formula has its own way to an open end.
    limited = [name in law.limits and span is None for name, span in zip(law.names, likelihood.spans, strict=True)]
    margins = law.margins(likelihood.table.seen)[: 1 + [*limited, True].index(True)]
    pairs = zip(margins, _columns(likelihood), strict=False)
    return sparse.hstack([matrix @ sparse.csr_array(columns.T.numpy()) for matrix, columns in pairs])


def _culprits(likelihood: Regression, cone: Cone) -> list[str]:
    """The names of the cone's parameters. That of a constant column is given only if it is alone."""
    varies = np.concatenate([columns.numpy().std(1) > 0 for columns in _columns(likelihood)])
    names = likelihood.names
    if isinstance(likelihood.law, Categorical):  # Every class has the same columns.
        names = tuple(name.partition(":")[2] for name in names)
    named = zip(names, cone.used, varies, strict=False)
    return [*dict.fromkeys(name for name, used, moves in named if used and moves)] or list(names[:1])


def _fading(likelihood: Regression, rows: Tensor) -> Regression:
    """The likelihood levels off along the cone, so the weight must know that these rows were censored."""
    seen, step = likelihood.table.seen, likelihood.law.step
    if seen.floor is None:
        sides = likelihood.law.sides(seen) * rows
        floor, ceiling = (seen.high + step).where(sides < 0, -math.inf), (seen.low - step).where(sides > 0, math.inf)
        seen = seen._replace(floor=floor, ceiling=ceiling)
    fading = likelihood.on(likelihood.table._replace(seen=seen))
    # With no event at all the likelihood is the chance of that, and the stronger weight makes the density its slope.
    # So the closed end is the classical bound, at which that chance is the interval's tail.
    return fading.with_power(1.0) if rows.all() else fading
