"""Taking out of a column's residuals whatever smooth pattern its network has left in them.

Two networks tend to miss the same kinks and tails, and the product of their errors biases a coefficient. A rough fit
on features that depend on neither response removes most of it, at the price of a known share of the rows.
"""

import torch
from torch import Tensor

FEATURES = 600  # random hinges: more can follow a finer pattern, and the solve costs their cube
FREEDOM_SHARE = 0.2  # of the rows: the degrees of freedom that are spent
_ROWS_AT_ONCE = 10_000  # their features take 48 MB
_MOST_INPUTS = 3  # of one feature


def without_pattern(left: Tensor, information: Tensor, x: Tensor, importance: Tensor) -> Tensor:
    """The residuals of a ridge regression of `left`, (column, row), on random hinges in x, (input, row).

    Args:
        information: (row,), the rows' weights.
        importance: (input,), how often each should enter a feature.
    """
    generator, x = torch.Generator().manual_seed(0), x.double()
    chances = (importance.double() + 1e-3).expand(FEATURES, -1)
    chosen = torch.multinomial(chances, min(_MOST_INPUTS, len(x)), generator=generator)
    slopes = torch.randn(chosen.shape, generator=generator, dtype=torch.float64) * importance[chosen].add(1e-3)
    slopes *= torch.arange(chosen.shape[1]) <= torch.arange(FEATURES)[:, None] % _MOST_INPUTS
    ways = torch.zeros_like(chances).scatter_(1, chosen, slopes / slopes.norm(dim=1, keepdim=True))
    knots = torch.rand(FEATURES, 1, generator=generator, dtype=torch.float64) * 5 - 2.5

    def features(rows: slice) -> Tensor:
        return torch.cat([(ways @ x[:, rows] - knots).abs_(), 10 * torch.ones_like(x[:1, rows])])

    runs = [slice(first, first + _ROWS_AT_ONCE) for first in range(0, x.shape[1], _ROWS_AT_ONCE)]
    gram, moments = left.new_zeros(FEATURES + 1, FEATURES + 1), left.new_zeros(FEATURES + 1, len(left))
    for rows in runs:
        weighted = (block := features(rows)) * information[rows]
        gram, moments = gram + weighted @ block.T, moments + weighted @ left[:, rows].T
    values, vectors = torch.linalg.eigh(gram)
    ridges = values[-1] * torch.logspace(-11, 0, 111, dtype=torch.float64)
    values = values.clamp(min=0)
    ridge = ridges[(values / (values + ridges[:, None])).sum(1) <= FREEDOM_SHARE * x.shape[1]][0]
    coefficients = vectors @ (vectors.T @ moments / (values + ridge)[:, None])
    return left - torch.cat([coefficients.T @ features(rows) for rows in runs], 1)
