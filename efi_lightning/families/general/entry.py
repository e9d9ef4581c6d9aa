"""The way in to this family: from an equation and its data to the problem that suits them."""

from collections.abc import Mapping

from torch import Tensor

from efi_lightning.core.equation import GeneratingEquation
from efi_lightning.core.problem import Problem, Unsolvable
from efi_lightning.families.general.pilot import run_pilot
from efi_lightning.families.general.problem import EquationProblem


def problem_of(
    equation: GeneratingEquation,
    x: Tensor,
    y: Tensor,
    response: str,
    start: Mapping[str, float],
    bounds: Mapping[str, tuple[float, float]] | None = None,
) -> Problem:
    """`x` is (column, row). `bounds` guide the choice of a mode. They do not cut the draws."""
    pilot = run_pilot(equation, x, y, response, start)
    if flat := [name for name, is_flat in zip(equation.names, pilot.mode.flat.tolist(), strict=True) if is_flat]:
        return Unsolvable(
            equation.names,
            f"The data do not identify {', '.join(flat)}: other values fit exactly as well. Remove or fix a "
            "parameter, or give a `start` near the answer if the search has strayed.",
        )
    return EquationProblem(pilot)
