"""Why `method=auto` should go straight to the exact method, where it should."""

from efi_lightning.core.problem import Problem
from efi_lightning.core.suggest import counted
from efi_lightning.inference.target.density import LOPSIDED, WeightedDensity

FEW = 10  # rows or events for each parameter: with fewer, θ given Z is too far from normal for the engine
ENGINE_ROWS = 1000  # beyond this the density is nearly normal, and the exact method is many times quicker
CLASSIFIER_WORK = 2e6  # rows × coefficients², beyond which a classifier takes long under EFI


def choose_method(problem: Problem, density: WeightedDensity, events: float, coefficients: int) -> None:
    rows, size, (name, gap) = density.rows, len(density.covariance), density.lopsided
    if events < FEW * coefficients:
        problem.prefers_exact = f"Events are few: {events:.0f} for {counted(coefficients, 'coefficient')}."
    elif gap > LOPSIDED:
        problem.prefers_exact = f"The data say little about {name}, whose distribution is far from normal."
    elif rows < FEW * size:
        problem.prefers_exact = f"Rows are few: {rows} for {counted(size, 'parameter')}."
    if rows > ENGINE_ROWS:
        problem.exact_is_quicker = f"With {rows:,} rows, EFI would take much longer to give the same answer."


def too_large(rows: int, coefficients: int) -> str | None:
    if rows * coefficients**2 <= CLASSIFIER_WORK:
        return None
    return f"On {rows:,} rows and {coefficients:,} coefficients, EFI would take much longer to give the same answer."
