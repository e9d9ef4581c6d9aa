"""When burn-in may end."""

from dataclasses import dataclass

BLOCK = 25  # iterations in one `training_step`: Lightning's own step costs more than an iteration does
LONGEST = 5000  # iterations of adaptation, after the schedule has reached its targets
RELAXATIONS = 8  # of the slowest direction, before a draw is kept
SETTLED = 0.8  # a step that changes by more than about this factor has not settled
QUIET_BLOCKS = 3
NEGLIGIBLE_ENERGY = 0.05  # λ times the η term: it cannot tilt the law of Z by more than this


@dataclass
class WarmUp:
    """Counts the blocks since the step size last had to change.

    Attributes:
        end: The iteration at which sampling starts, once that is known.
        quiet: The blocks in a row in which the step held.
    """

    end: int | None = None
    quiet: int = 0

    def review(self, iteration: int, arrival: int, shrinkage: float, network_energy: float, relaxation: float) -> None:
        """Decide after a block.

        Args:
            arrival: The iteration at which the temperature and λ reach their targets.
            shrinkage: The new step size over the old.
            network_energy: λ times the η term.
            relaxation: Iterations per effective draw, roughly.
        """
        self.quiet = self.quiet + 1 if SETTLED < shrinkage < 1.1 / SETTLED and iteration > arrival else 0
        elapsed = iteration - arrival
        # The energy is NaN when every chain has diverged, which waiting will not cure.
        pushing = network_energy >= NEGLIGIBLE_ENERGY
        ready = self.quiet >= QUIET_BLOCKS and not pushing and elapsed >= RELAXATIONS * relaxation
        if ready or elapsed >= max(LONGEST, min(RELAXATIONS * relaxation, 4 * LONGEST)):
            self.end = iteration
