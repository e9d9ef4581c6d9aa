"""The decision to compile the iterations after warm-up."""

from collections.abc import Mapping, Sequence

from efi_lightning.chains.compiled import CompiledIteration, Iterating
from efi_lightning.core.problem import Problem
from efi_lightning.core.progress import stage
from efi_lightning.inverse.energy import Energy
from efi_lightning.samplers.schedules import Schedule

# The forecast uses no clock, so that a seed gives the same draws on a busy machine and with a warm cache.
REPAID_SECONDS = 60.0  # of eager iterations: compiling takes up to half as long, and saves about half
SECONDS_OF_CALLS, SECONDS_A_BYTE = 1e-4, 2e-9  # in an iteration with no Newton solve
FUSED_OPERATIONS = 4  # a fused loop repays a second thread at about a quarter of the size
USUAL_SHARE = 0.9  # of the Newton solves, which the compiled steps must finish


def obstacle(problem: Problem, schedule: Schedule, energy: Energy, precondition: bool) -> str | None:
    """Why one iteration after warm-up is not the same function as the next, if it is not."""
    if problem.shard.ranks > 1:
        return "they run on several ranks"
    if problem.weight_step is not None or energy.per_row or not precondition:
        return "each of them trains a network"
    if type(schedule) is not Schedule:
        return "a schedule of your own may change their step sizes"
    if schedule.later or any(isinstance(rate, Mapping) for rate in (schedule.latent_step, schedule.weight_step)):
        return "their step sizes change"
    return None


class Fusion:
    """Whether the iterations are compiled.

    Attributes:
        wanted: The `compile` setting. None leaves it to the forecast.
        evaluations: Those of a compiled Newton solve, once it is decided to compile. A checkpoint holds it.
        failure: Why the iterations cannot be compiled, if they cannot.
    """

    def __init__(self, wanted: bool | None, failure: str | None) -> None:
        self.wanted, self.failure = wanted, failure
        self.evaluations: int | None = None
        self._usual = 0
        self._iteration: CompiledIteration | None = None

    @property
    def active(self) -> bool:
        return self.evaluations is not None and self.failure is None

    def observe(self, counts: Sequence[int]) -> None:
        """After a block, with the evaluations of each of its eager Newton solves."""
        self._usual = sorted(counts)[int(USUAL_SHARE * len(counts))] if counts else 0

    def work(self, values: int, coordinates: int) -> float:
        """The size of a typical operation, from those of Z and θ, by which threads are chosen."""
        return values * max(1, coordinates / 8, FUSED_OPERATIONS * self.active)

    def consider(self, iterations: float, size: int) -> None:
        """Decide, from the iterations that are still expected and the bytes of Z."""
        seconds = SECONDS_OF_CALLS * (1 + 3 * self._usual) + SECONDS_A_BYTE * size * (1 + self._usual / 2)
        repaid = iterations * seconds > REPAID_SECONDS
        if self.evaluations is None and (repaid if self.wanted is None else self.wanted):
            self.evaluations = self._usual

    def iteration(self, module: Iterating) -> CompiledIteration | None:
        """None while the iterations are eager."""
        if self.active and self._iteration is None:
            try:
                with stage("Compiling the iteration"):
                    self._iteration = CompiledIteration(module, self.evaluations or 0)
            except Exception as error:  # The compiler's errors have no public class in common.
                self.failure = "PyTorch said: " + str(error).strip().partition("\n")[0]
        return self._iteration

    def forget(self) -> None:
        """A trace holds the module's tensors, so it must be made again when they may have moved."""
        self._iteration = None

    def notices(self) -> list[str]:
        asked = self.wanted and self.failure
        return [f"The iterations were not compiled, because {self.failure}. The law is the same."] if asked else []
