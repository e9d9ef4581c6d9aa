"""New responses from the part of a law that lies within a range."""

import numpy as np
import torch
from torch import Tensor

from efi_lightning.inference.laws.base import Law, Observed

TRIES = 8  # a row that has missed its range so often is drawn by inverting the distribution function
HALVINGS, REACH = 64, 700.0  # of the search, which is even in asinh of the response, so that any unit will do
COUNT_HALVINGS, COUNT_REACH = 32, 36.0


def sample_within(law: Law, seen: Observed, predictor: Tensor, extras: Tensor, rng: np.random.Generator) -> Tensor:
    """As `law.sample`, but within each row's range in `seen`. A count's range holds both of its ends."""
    y = law.sample(seen, predictor, extras, rng)
    shape, y = y.shape, y.flatten().clone()
    seen, predictor = seen.map(lambda part: part.expand(shape).flatten()), predictor.expand(shape).flatten()
    extras = extras.expand(*shape[:-1], -1, shape[-1]).movedim(-2, 0).flatten(1)
    rows = torch.arange(len(y))
    for tries_left in reversed(range(TRIES)):
        own = law.own_scale(y[rows])
        rows = rows[(own < seen.low[rows]) | (own > seen.high[rows])]
        if not len(rows):
            break
        arguments = seen.take(rows), predictor[rows], extras[:, rows], rng
        y[rows] = law.sample(*arguments) if tries_left else _inverted(law, *arguments)
    return y.view(shape)


def _inverted(law: Law, seen: Observed, predictor: Tensor, extras: Tensor, rng: np.random.Generator) -> Tensor:
    (below, from_low), (to_high, above) = (
        law.cdf(end, seen, predictor, extras) for end in (seen.low, seen.high + law.step)
    )
    uniform = torch.as_tensor(rng.random(len(predictor)))
    wanted_below, wanted_above = below.lerp(to_high, uniform), from_low.lerp(above, uniform)
    halvings, reach = (COUNT_HALVINGS, COUNT_REACH) if law.step else (HALVINGS, REACH)
    low, high = torch.full_like(predictor, -reach), torch.full_like(predictor, reach)

    def response(place: Tensor) -> Tensor:
        return place.sinh().floor() if law.step else place.sinh()

    for _ in range(halvings):
        middle = (low + high) / 2
        y = law.own_scale(response(middle))
        less, more = law.cdf(y + law.step, seen, predictor, extras)
        short = torch.where(wanted_below < wanted_above, less < wanted_below, more > wanted_above)
        short = (short | (y < seen.low)) & (y < seen.high)
        low, high = middle.where(short, low), high.where(short, middle)
    return response(high)
