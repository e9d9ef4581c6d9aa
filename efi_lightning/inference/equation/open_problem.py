"""A general equation whose data leave some end open, and the check of its draws against the profile."""

import numpy as np
import torch

from efi_lightning.core.outcome import Outcome
from efi_lightning.core.suggest import listing
from efi_lightning.inference.equation.calibration import cuts_of
from efi_lightning.inference.equation.problem import FitOnly
from efi_lightning.inference.equation.refit import RefitLaw
from efi_lightning.inference.search.survey import Survey

TAIL = 0.025
SHORTEST = 0.05  # the largest tail, by the profile, that an end of a 95% interval may leave


class OpenProblem(FitOnly):
    def __init__(self, survey: Survey) -> None:
        self.law = RefitLaw(survey.pieces)
        names = survey.equation.names
        free = listing(
            [names[index] for index in sorted({path.index for path in survey.profile.paths if not path.closed})]
        )
        super().__init__(survey, self.law, f"The data barely bound {free}, and EFI cannot reach the edge of the range.")

    @torch.no_grad()
    def conclude(self, outcome: Outcome) -> None:
        super().conclude(outcome)
        draws = np.ascontiguousarray(outcome.draws)
        farther = self.law.farther(draws)
        at_edge = (farther != draws).any(-1)
        outcome.farther = farther if at_edge.any() else None
        outcome.details["share_at_edge"] = round(float(at_edge.mean()), 4)
        if outcome.reasons:
            return
        flat, beyond = (torch.as_tensor(part).flatten(0, 1) for part in (draws, farther))
        closed = [cut for cut in cuts_of(self.law.pieces, flat, beyond, [TAIL]) if not cut.at_edge]
        tail, index, side = max(((cut.tail, cut.index, cut.side) for cut in closed), default=(0.0, 0, 0))
        outcome.details["check"] = {"against": "the profile likelihood", "largest_tail": round(tail, 4)}
        if tail > SHORTEST:
            outcome.reasons.append(
                f"The draws disagree with the profile likelihood: the interval of {self.names[index]} stops short at "
                f"its {'upper' if side > 0 else 'lower'} end, where the profile leaves {tail:.1%} and not {TAIL:.1%}. "
                "The data may barely identify that parameter. Try a simpler model, `bounds`, or more data."
            )
