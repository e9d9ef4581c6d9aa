"""A general equation whose data leave some end open, and the check of its draws against the profile."""

import numpy as np
import torch

from efi_lightning.core.outcome import Outcome
from efi_lightning.core.suggest import listing
from efi_lightning.inference.equation.calibration import cuts_of
from efi_lightning.inference.equation.problem import FitOnly
from efi_lightning.inference.equation.refit import RefitLaw
from efi_lightning.inference.search.survey import Survey

NOMINAL_TAIL = 0.025  # of a 95% interval
LARGEST_END_TAIL = 0.05  # the largest tail, by the profile, that an end of a 95% interval may leave
LENIENCE = 2.0  # the solved draws are right only to first order, so they may leave this many times as much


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
        closed = [cut for cut in cuts_of(self.law.pieces, flat, beyond, [NOMINAL_TAIL]) if not cut.at_edge]
        # The draws were raked to the profile, so it can find only a raking that failed. The solved ones owe it nothing.
        solved = np.concatenate(self.law.unraked)
        tails = [(cut.tail, cut, "the profile likelihood") for cut in closed]
        for cut in closed:
            end = float((cut.side * flat[cut.beyond, cut.index]).min())
            tails.append(
                (float(np.mean(cut.side * solved[:, cut.index] > end)) / LENIENCE, cut, "solving for fresh noise")
            )
        if not tails:
            return
        tail, cut, witness = max(tails, key=lambda found: found[0])
        outcome.details["check"] = {"against": "the profile likelihood and fresh noise", "largest_tail": round(tail, 4)}
        if tail > LARGEST_END_TAIL:
            outcome.reasons.append(
                f"The draws disagree with {witness}: the interval of {self.names[cut.index]} stops short at its "
                f"{'upper' if cut.side > 0 else 'lower'} end, and leaves over {LARGEST_END_TAIL:.0%} there and "
                f"not {NOMINAL_TAIL:.1%}. The data may barely identify that parameter. Try a simpler model, "
                "`bounds`, or more data."
            )
