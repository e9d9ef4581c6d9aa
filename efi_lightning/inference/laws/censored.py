"""Any law for responses that are known only to lie in a range. A count's range holds both of its ends."""

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from efi_lightning.inference.laws.base import Law, Observed
from efi_lightning.inference.laws.standard import TINY
from efi_lightning.inference.laws.wrapper import Wrapper

MOST_SUMMED = 16  # counts in a range, up to which their sum is cheaper than four tail areas
SPACING = 1e-4  # of a central difference: its error, about 1e-8, balances the rounding of a second derivative


class Censored(Wrapper):
    def log_prob(self, seen: Observed, predictor: Tensor, extras: Tensor) -> Tensor:
        exact = seen.low == seen.high
        if exact.all():
            return self.law.log_prob(seen, predictor, extras)
        if not exact.any():
            return log_between(self.law, seen, predictor, extras)
        value = seen.recorded().where(exact, seen.recorded()[exact][0])
        found = self.law.log_prob(seen.within(value, value, "exact"), predictor, extras)
        (rows,) = (~exact).reshape(-1, exact.shape[-1]).any(0).nonzero(as_tuple=True)
        own = extras[..., rows] if extras.shape[-1] > 1 else extras
        ranged = log_between(self.law, seen.take(rows), predictor[..., rows], own)
        return found.where(exact, found.index_copy(-1, rows, ranged.expand(*found.shape[:-1], -1)))

    def censored(self) -> Law:
        return self


def log_between(law: Law, seen: Observed, predictor: Tensor, extras: Tensor) -> Tensor:
    """The log chance of each row's range. It is differentiable, even where SciPy works it out from the nearer tail."""
    if law.step and (widest := float((seen.high - seen.low.clamp(min=0)).max())) < MOST_SUMMED:
        terms = []
        for count in (seen.low.clamp(min=0) + more for more in range(int(widest) + 1)):
            y = count.minimum(seen.high)
            terms.append(law.log_prob(seen.within(y, y, "exact"), predictor, extras).where(y == count, -math.inf))
        return torch.stack(terms).logsumexp(0)
    seen = seen.map(Tensor.cpu)

    def evaluate(predictor: Tensor, *own: Tensor) -> Tensor:
        stacked = torch.stack(own, dim=-2) if own else predictor[..., None, :][..., :0, :]
        (below, from_low), (to_high, above) = (
            law.cdf(end, seen, predictor, stacked) for end in (seen.low, seen.high + law.step)
        )
        return torch.where(below < above, to_high - below, from_low - above).clamp(min=TINY).log()

    inputs = torch.broadcast_tensors(predictor.cpu(), *extras.cpu().unbind(-2))
    return _Differenced.apply(evaluate, *inputs).to(predictor.device)


class _Differenced(torch.autograd.Function):
    """A function of tensors of one shape that works element by element, with derivatives by central differences."""

    @staticmethod
    def forward(context: Any, function: Callable[..., Tensor], *inputs: Tensor) -> Tensor:
        context.function = function
        context.save_for_backward(*inputs)
        return function(*(value.detach() for value in inputs))

    @staticmethod
    def backward(context: Any, pull: Tensor) -> tuple[Tensor | None, ...]:  # type: ignore[override]
        inputs = context.saved_tensors

        def moved(place: int, step: float) -> Tensor:
            return _Differenced.apply(context.function, *inputs[:place], inputs[place] + step, *inputs[place + 1 :])

        return None, *(
            pull * (moved(place, SPACING) - moved(place, -SPACING)) / (2 * SPACING) if needed else None
            for place, needed in enumerate(context.needs_input_grad[1:])
        )
