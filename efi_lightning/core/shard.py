"""One process's share of the rows, and sums over every process's."""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor


class _Total(torch.autograd.Function):
    """Every rank's energy depends on the sum, so the gradient is summed over ranks too."""

    @staticmethod
    def forward(ctx: Any, part: Tensor) -> Tensor:
        total = part.clone(memory_format=torch.contiguous_format)
        torch.distributed.all_reduce(total)
        return total

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> Tensor:  # type: ignore[override]
        return _Total.apply(gradient)


@dataclass(frozen=True)
class Shard:
    """Rank `rank` of `ranks` holds every `ranks`-th row, so each row has one owner and none is padded."""

    rank: int = 0
    ranks: int = 1

    @property
    def rows(self) -> slice:
        return slice(self.rank, None, self.ranks)

    def total(self, part: Tensor) -> Tensor:
        """Turn a sum over this rank's rows into the sum over all rows."""
        return part if self.ranks == 1 else _Total.apply(part)
