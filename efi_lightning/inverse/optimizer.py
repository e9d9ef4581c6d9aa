"""Stochastic gradient descent with a prior on the weights."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from efi_lightning.inverse.prior import Prior

NEGLIGIBLE = 1e-12  # weights decay geometrically, and would become denormal numbers, which are slow


class PriorSGD(torch.optim.Optimizer):
    """`w ← w − lr × gradient + prior_lr × ∇ log prior(w)`, for the parameters that have a gradient.

    With `implicit`, the prior's pull is taken at the new weights, which is stable however narrow the spike.
    """

    def __init__(self, parameters: list[Tensor], prior: Prior, implicit: bool) -> None:
        super().__init__(parameters, {"lr": 0.0, "prior_lr": 0.0})
        self.prior, self.implicit = prior, implicit

    def step(self, closure: Callable[[], Any] | None = None) -> None:  # type: ignore[override]
        if closure is not None:
            closure()
        (group,) = self.param_groups
        for parameter in group["params"]:
            if parameter.grad is None:
                continue
            weights = parameter.detach()
            pull = self.prior.precision(weights).mul_(group["prior_lr"])
            if self.implicit:
                weights.add_(parameter.grad, alpha=-group["lr"]).div_(pull.add_(1))
            else:
                weights.sub_(pull.mul_(weights)).add_(parameter.grad, alpha=-group["lr"])
            weights.copy_(torch.nn.functional.hardshrink(weights, NEGLIGIBLE))
            parameter.grad = None
