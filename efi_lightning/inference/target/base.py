"""What every step after the model knows of it: a log likelihood, its weight, and the reported parameters."""

from torch import Tensor

from efi_lightning.core.density import CHUNK
from efi_lightning.inference.search.newton import NEWTON_STEPS, Mode, by_gradients, gradients, maximise

LIGHT_WORK = 3e7  # rows × parameters³, up to which the weight's curvature takes less than about 0.1 s


class Target:
    """Functions of the unconstrained parameters, (point, parameter), on the CPU in float64.

    Attributes:
        rows: How many values one point costs.
        scale: The place of the log noise scale, if there is one. The spread of the others grows with it.
    """

    names: tuple[str, ...]
    rows: int
    scale: int | None = None

    def log_likelihood(self, free: Tensor) -> Tensor:
        raise NotImplementedError

    def log_weight(self, free: Tensor) -> Tensor:
        raise NotImplementedError

    def constrain(self, free: Tensor) -> Tensor:
        """The reported parameters."""
        return free

    def unconstrain(self, values: Tensor) -> Tensor:
        return values

    def freedom(self) -> float | None:
        """The degrees of freedom of an estimated noise scale, by which a likelihood ratio is an F test."""
        return None

    def log_density(self, free: Tensor) -> Tensor:
        return self.log_likelihood(free) + self.log_weight(free)

    def quick_density(self, free: Tensor) -> Tensor:
        """`log_density` up to a constant, for `batch` points at a time. It need not be differentiable."""
        return self.log_density(free)

    @property
    def batch(self) -> int:
        return max(1, CHUNK // self.rows)

    def rough_weight(self, free: Tensor) -> Tensor:
        """A cheap function that has most of the curvature of `log_weight`."""
        return free.new_zeros(len(free))

    def rough_gradient(self, free: Tensor) -> Tensor:
        """The gradient of the log likelihood plus `rough_weight`."""
        return gradients(lambda part: self.log_likelihood(part) + self.rough_weight(part), self.rows, free)

    @property
    def light_weight(self) -> bool:
        """Whether the weight's curvature is worth its cost."""
        return self.rows * len(self.names) ** 3 < LIGHT_WORK

    def objective(self, free: Tensor) -> Tensor:
        """What the search maximises: the log density, or something near it that always has a mode."""
        return self.log_density(free)

    def curvature(self, free: Tensor, root: Tensor) -> Tensor:
        """Minus the Hessian of the log likelihood at one point, along the rows of `root`."""
        return by_gradients(self.log_likelihood, self.rows, free, root)[1]

    def mode(self, free: Tensor, root: Tensor) -> Mode:
        """The mode of `objective`, searched for from `free`."""

        def without_weight(free: Tensor, root: Tensor) -> tuple[Tensor, Tensor]:
            return gradients(self.objective, self.rows, free[None])[0] @ root.T, self.curvature(free, root)

        return maximise(self.objective, self.rows, free, root, None if self.light_weight else without_weight)

    def best_fit(self, free: Tensor, root: Tensor, steps: int = NEWTON_STEPS, plateau: bool = False) -> Mode:
        """The maximum of the likelihood, along the rows of `root`."""
        return maximise(self.log_likelihood, self.rows, free, root, steps=steps, plateau=plateau)
