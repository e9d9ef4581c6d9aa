"""The words of each doubt about the model: what was seen, what it does to the intervals, and what to try."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from torch.distributions import Normal, StudentT

from efi_lightning.core.design import Equation
from efi_lightning.core.suggest import quoted
from efi_lightning.formulas.syntax import typed
from efi_lightning.models.base import Model


@dataclass(frozen=True)
class Advice:
    """Only cures that the model at hand can take are named.

    Attributes:
        terms: The right side is a sum of terms.
        plain: The response is a number with normal noise added, seen exactly.
        heavy: The noise has heavy tails, so that no row can pull the fit far.
    """

    response: str
    terms: bool
    plain: bool
    heavy: bool
    counts: bool
    trials: bool
    network: bool

    @classmethod
    def of(cls, model: Model, equation: Equation, in_ranges: bool) -> "Advice":
        reading, noise = model.reading, getattr(model, "noise", None)
        numbers = reading.left == "number" and reading.right in ("terms", "expression") and not in_ranges
        return cls(
            response=equation.responses[0],
            terms=equation.mean is None and reading.right != "columns",
            plain=numbers and isinstance(noise, Normal | StudentT) and not equation.features - {"weights"},
            heavy=isinstance(noise, StudentT),
            counts=reading.left == "counts" and equation.trials is None,
            trials=equation.trials is not None,
            network=not model.identified and not in_ranges,
        )

    def bend(self, name: str | None, in_order: bool, alone: bool) -> str:
        if name is None:
            seen, cure = "the fitted values", f"Try an interaction{f', or log({self._y})' * self.plain}."
        elif self.network:
            seen, cure = (
                quoted(name),
                "The network may be too smooth there: add a term for what it misses, or more rows.",
            )
        elif self.terms:
            x = typed(name)
            more = "" if alone else ", or an interaction with another predictor"
            seen, cure = quoted(name), f"Try a curved term, such as I({x}**2), log({x}) or bs({x}, df=4){more}."
        else:
            seen, cure = quoted(name), "Try another equation, or a `start` if the curve misses the data altogether."
        other = " The rows come in that order, so correlation along the row order could do the same." * in_order
        return (
            f"The residuals bend along {seen}: the fit misses a pattern, so its estimates may be biased. {cure}{other}"
        )

    def spread(self, name: str | None, ratio: float) -> str:
        x = "x" if name is None else typed(name)
        if self.network:
            cure = "Let the noise vary, by adding '; sigma ~ net(...)' to the formula."
        elif self.plain:
            transform = f"log({self._y}) as the response, " * (name is None and ratio > 1)
            cure = f"Try {transform}weights=, or a formula for the noise, such as '; sigma ~ {x}'."
        else:
            cure = "Try model=negative_binomial." if self.counts and ratio > 1 else "Try another law for the noise."
        return (
            f"The noise {'grows' if ratio > 1 else 'shrinks'} with {'the mean' if name is None else quoted(name)}: it "
            f"is about {max(ratio, 1 / max(ratio, 1e-6)):.2g} times as large at one end as at the other, beyond what "
            f"the model allows. So some intervals are too short and others too long. {cure}"
        )

    def order(self, correlation: float) -> str:
        return (
            f"The residuals are correlated along the row order ({correlation:.2f} between neighbouring rows), so the "
            "intervals are probably too short. If the rows are a time series, try a term for the trend or season, or "
            "average them over longer periods. If they come in batches, try a random effect, such as (1 | batch)."
        )

    def scale(self, sd: float) -> str:
        if sd < 1:
            return (
                f"The residuals are only {sd:.2g} times as large as the model allows, so the intervals are too long. "
                "Check any noise level that you gave, and whether rows were smoothed or repeated."
            )
        cure = "Check any noise level that you gave, such as model.sigma."
        if self.counts:
            cure = "The counts are overdispersed: try model=negative_binomial."
        if self.trials:
            cure = "The counts are overdispersed: try a random effect with one group for each row."
        return f"The residuals are {sd:.2g} times as large as the model allows, so the intervals are too short. {cure}"

    def shape(self, scores: np.ndarray) -> str:
        standard = (scores - scores.mean()) / scores.std()
        skew, tails = np.mean(standard**3), np.mean(standard**4)
        seen = "skewed" if skew**2 > 0.1 * tails else "heavy-tailed" if tails > 3 else "short-tailed or lumpy"
        cure = "Try another law for the noise, or look for a missing predictor."
        if self.plain and seen == "skewed" and skew > 0:
            cure = f"Try log({self._y}) as the response, or a model for counts or times if it is one."
        elif self.plain and self.terms and seen == "heavy-tailed":
            cure = "Check for wrong rows, and try " + ("a smaller model.df." if self.heavy else "model=robust.")
        return (
            f"The residuals do not have the shape of the model's noise law: they are {seen}, as the quantile plot "
            f"shows. The intervals assume that law. {cure}"
        )

    def strays(self, rows: Sequence[str], sds: float, moved: float) -> str:
        one, decides = len(rows) == 1, moved > 1 and not self.heavy
        it, verb_end, most = ("it", "s", "") if one else ("them", "", "up to ")
        subject = "One row" if one else f"{len(rows)} rows"
        opening = (
            f"{subject} decide{verb_end} the fit"
            if decides
            else f"{subject} {'is an outlier' if one else 'are outliers'}"
        )
        pull = f", and move{verb_end} the estimates by {most}{_rough(moved)} standard errors" * decides
        robust = ", or try model=robust" * (self.plain and self.terms and not self.heavy)
        return (
            f"{opening}: {', '.join(rows)} lie{verb_end} {most}{_rough(sds)} standard deviations from what the other "
            f"rows predict{pull}. Check {it} for a mistake, and fit again without {it} (subset=){robust}."
        )

    def lone(self, row: str, name: str) -> str:
        return (
            f"One row decides the fit: {row} lies so far from the others in {quoted(name)} that it alone sets that "
            "coefficient. Check it for a mistake, and fit again without it (subset=)."
        )

    @property
    def _y(self) -> str:
        return self.response if "(" in self.response else typed(self.response)


def _rough(value: float) -> str:
    return f"{value:.1f}" if value < 10 else f"{value:,.0f}"
