"""What to say when the pilot's starts end in different places."""

from collections.abc import Sequence

from torch import Tensor

# The fiducial density's Jacobian cancels a mode's width, so its mass goes with its likelihood. This is 1 in 55.
RIVAL_GAP = 4.0


def describe(names: Sequence[str], values: Tensor, most: int = 8) -> str:
    pairs = [f"{name} = {value:.4g}" for name, value in zip(names, values.tolist(), strict=False)]
    return ", ".join(pairs[:most]) + (", ..." if len(pairs) > most else "")


def second_mode(names: Sequence[str], first: Tensor, second: Tensor) -> str:
    return (
        f"There is a second mode: the data fit ({describe(names, first)}) and ({describe(names, second)}) about "
        "equally well, and the draws may cover only one. Constrain or simplify the model, or collect more data."
    )


def unidentified(names: Sequence[str]) -> str:
    return (
        f"The data do not identify {', '.join(names)}: other values fit exactly as well. Remove a parameter, or "
        f'hold it, as in fixed="{{{names[0]}: VALUE}}". Or give a `start` near the answer if the search '
        "has strayed."
    )
