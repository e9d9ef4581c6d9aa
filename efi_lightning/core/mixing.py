"""Whether chains have mixed well enough, and what to say when they have not."""

from collections.abc import Sequence

import numpy as np

from efi_lightning.core.diagnostics import Diagnostics

R_HAT = 1.01
# A run of a fixed length is held to less, as the draws are also compared with the known density.
FIXED_R_HAT = 1.05
FIXED_ESS = 400


def shortfall(diagnostics: Diagnostics, ess: float, r_hat: float = R_HAT) -> np.ndarray:
    """For each series, roughly how many times longer the run must be. At most 1 means that it is long enough."""
    needed = np.maximum(
        ess / np.minimum(diagnostics.ess_bulk, diagnostics.ess_tail), (diagnostics.r_hat - 1) / (r_hat - 1)
    )
    return np.nan_to_num(needed, nan=np.inf)


def mixing_reasons(names: Sequence[str], diagnostics: Diagnostics, ess: float, fixed: bool, advice: str) -> list[str]:
    """`fixed` says that the user chose the run's length."""
    ess, r_hat = (min(ess, FIXED_ESS), FIXED_R_HAT) if fixed else (ess, R_HAT)
    needed = shortfall(diagnostics, ess, r_hat)
    worst = int(needed.argmax())
    if needed[worst] <= 1:
        return []
    if np.isinf(needed[worst]):
        return [f"There are too few distinct draws of {names[worst]} to judge them. {advice}"]
    reached = min(diagnostics.ess_bulk[worst], diagnostics.ess_tail[worst])
    return [
        f"The chains have not mixed: {names[worst]} has an effective sample size of {reached:.0f} ({ess:.0f} needed) "
        f"and R-hat {diagnostics.r_hat[worst]:.3f} (at most {r_hat} allowed). {advice}"
    ]
