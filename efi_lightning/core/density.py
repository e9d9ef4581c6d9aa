"""The law that a problem's draws should follow."""

from collections.abc import Iterator
from typing import NamedTuple, Protocol

import numpy as np
import torch
from torch import Tensor

CHUNK = 2**17  # values in one pass over a batch of points: about what fits in the cache


class Weighed(NamedTuple):
    """A batch of points, as a sampler meets them.

    Attributes:
        log_prob: (point,). Its exponential is the density up to a constant, or an unbiased estimate of that.
        values: What `Density.parameters` takes to give the reported parameters.
        carried: (point, value), whatever is drawn with them, such as each group's effects.
    """

    log_prob: Tensor
    values: Tensor
    carried: Tensor | None = None


class Chains(Protocol):
    """A running sampler. It may find that it is not `suitable` at the start or later, and the next is then tried.

    One whose iterations are dear sets `slow = True`, and is then run no longer than it must be. One may also
    keep a list of what each `run` has `carried`, (chain, draw, value), and give `doubts()` that no diagnostic shows.
    """

    suitable: bool

    def run(self, length: int) -> Tensor:
        """The next `length` draws of the reported parameters from every chain: (chain, draw, parameter)."""


class Density:
    """The generalized fiducial density q of one table, on the CPU in float64.

    Its points are (point, coordinate), with the pilot at the origin.

    Attributes:
        covariance: A first guess at the spread of q.
        rows: The number of rows.
        exact: False when q is only a large-sample stand-in, which can check draws but not replace them.
        smooth: Whether `gradient` is cheap and q has no edges, so that Hamiltonian steps suit it in many dimensions.
        steerable: Whether they are worth a try there once independent proposals have failed.
        whitened: Whether the origin is the mode, and the curvature there is 1 along every axis.
        noisy: Whether `weigh` gives only an estimate, as for a pseudo-marginal sampler.
        hidden: How many more coordinates follow those of `covariance`. They are close to standard normal.
    """

    covariance: Tensor
    rows: int
    exact = True
    smooth = steerable = whitened = noisy = False
    hidden = 0

    def parameters(self, points: Tensor) -> Tensor:
        """The reported parameters at `points`."""
        raise NotImplementedError

    def draw(self, count: int, rng: np.random.Generator) -> Tensor | None:
        """Independent draws of the reported parameters, where a closed form gives them."""
        return None

    def samplers(self, rng: np.random.Generator) -> Iterator[tuple[str, Chains]]:
        """Named samplers of its own, from the cheapest to the dearest. With any, no others are tried."""
        return iter(())

    def log_prob(self, points: Tensor) -> Tensor:
        """log q up to a constant, and −∞ where no noise could have produced the data."""
        raise NotImplementedError

    def weigh(self, points: Tensor, rng: np.random.Generator) -> Weighed:
        return Weighed(self.log_prob(points), points)

    def forms(self, rng: np.random.Generator) -> Iterator["Density"]:
        """The forms of this density for which independent proposals are worth a try, the cheapest first."""
        yield self

    def steady(self) -> None:
        """Make the estimates of a `noisy` density steadier, at some cost, if there is a way."""

    def differentiable(self) -> "Density | None":
        """The form that Hamiltonian steps can follow, if there is one."""
        return self

    def gradient(self, points: Tensor) -> Tensor:
        """That of `log_prob`, or something close to it."""
        with torch.enable_grad():
            leaf = points.detach().requires_grad_()
            return torch.autograd.grad(self.log_prob(leaf).sum(), leaf)[0]

    def embed(self, points: Tensor) -> tuple[Tensor, Tensor]:
        """The latent values z(θ), as (point, row), and their Jacobian, (point, coordinate, row)."""
        raise NotImplementedError

    def guide(self, points: Tensor) -> Tensor:
        """A differentiable function that is close to log q over the volume element of `embed`."""
        return self.log_prob(points)

    def score(self, points: Tensor) -> Tensor:
        """The gradient of `guide`."""
        with torch.enable_grad():
            leaves = [part.detach().requires_grad_() for part in self.chunks(points)]
            return torch.cat([torch.autograd.grad(self.guide(leaf).sum(), leaf)[0] for leaf in leaves])

    def chunks(self, points: Tensor) -> tuple[Tensor, ...]:
        return points.split(max(1, CHUNK * torch.get_num_threads() // self.rows))
