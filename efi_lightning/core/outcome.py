"""What sampling one table produced: what the engine hands to `results`."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from efi_lightning.core.pictures import Picture


@dataclass(frozen=True)
class Unlisted:
    """A vector that is drawn with the parameters but has no rows in the summary, such as one effect of each group.

    Attributes:
        draws: (chain, draw, element), in step with the parameters' draws. It may be float32.
        labels: The elements' names, or none if they are not to be shown at all.
    """

    draws: np.ndarray
    labels: tuple[str, ...] = ()


@dataclass
class Outcome:
    """The draws for one table and the verdict on them.

    Attributes:
        names: The reported parameters.
        draws: (chain, draw, parameter), float64, in the user's units. After a divergence it may hold no
            draws, or values that are not finite.
        method: `efi`, `exact` or `simulation`, whichever produced the draws.
        reasons: Why the draws cannot be trusted, in plain words. Empty when they can.
        warnings: Doubts about the model, such as noise that fits its law badly. They leave trust alone.
        notices: Things to know, such as a fall-back to the exact method.
        sampling_seconds: Time spent on kept draws, without set-up and warm-up.
        details: The settings that were chosen and the work that was done, as plain JSON values.
        noise: (point, 2): quantiles of the noise law, and the same quantiles of the imputed noise.
        imputed: (unlabelled row, class): the probabilities of the missing labels, in row order.
        farther: Where the data leave an end open: a copy of `draws`, but for the draws that lie at the edge of the
            parameters' space. Those are finite in both, far along the way out in `draws` and much farther here, so
            that the limit of any function of them can be told from its two values.
        unlisted: By name. `Model.predict` gets each in `theta`, as (draw, element).
        pictures: Plots that belong to the method.
        inverse: The arrays of a learnt inverse, which can answer for other tables.
    """

    names: tuple[str, ...]
    draws: np.ndarray
    method: str
    reasons: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    notices: list[str] = field(default_factory=list)
    sampling_seconds: float = 0.0
    details: dict[str, Any] = field(default_factory=dict)
    noise: np.ndarray | None = None
    imputed: np.ndarray | None = None
    farther: np.ndarray | None = None
    unlisted: dict[str, Unlisted] = field(default_factory=dict)
    pictures: list[Picture] = field(default_factory=list)
    inverse: dict[str, np.ndarray] = field(default_factory=dict)

    @property
    def trusted(self) -> bool:
        return not self.reasons
