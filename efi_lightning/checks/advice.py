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
        logged: The response under a logarithm, if it is a positive number that has none yet.
        terms: The right side is a sum of terms.
        plain: The response is a number with normal or Student's noise added, seen exactly.
        heavy: The noise has heavy tails, so that no row can pull the fit far.
        uneven: The ways in which the noise may be let to differ between rows, with {} for a predictor.
        other_law: What to try when the noise does not follow its law.
    """

    logged: str | None
    terms: bool
    plain: bool
    heavy: bool
    uneven: tuple[str, ...]
    other_law: str
    poisson: bool
    trials: bool
    network: bool
    grouped: bool

    @classmethod
    def of(cls, model: Model, equation: Equation, in_ranges: bool) -> "Advice":
        reading, noise, response = model.reading, getattr(model, "noise", None), equation.responses[0]
        numbers = reading.left == "number" and not in_ranges
        built_in = reading.right in ("terms", "expression")
        plain = numbers and built_in and isinstance(noise, Normal | StudentT) and not equation.features - {"weights"}
        loggable = numbers and bool((equation.y > 0).all()) and not response.startswith(("log(", "log10(", "log2("))
        poisson = reading.left == "counts" and equation.trials is None and "shape" not in model.names((equation,))
        other_law = "Look for a missing predictor"
        if poisson:
            other_law = "Try model=negative_binomial, or look for a missing predictor"
        elif reading.left == "times":
            other_law = "Try another model.law, or look for a missing predictor"
        elif reading.binary or reading.left == "ordered":
            other_law = "Try another model.link, or look for a missing predictor"
        elif reading.right == "columns":
            other_law = "Try another law for the noise, or look for a missing predictor"
        return cls(
            logged=f"log({response if '(' in response else typed(response)})" if loggable else None,
            terms=equation.mean is None and reading.right != "columns",
            plain=plain,
            heavy=isinstance(noise, StudentT),
            uneven=("weights=",) * (plain or "weights" in model.handles)
            + ("a formula for the noise, such as '; sigma ~ {}'",) * (plain or "submodels" in model.handles),
            other_law=f"{other_law}.",
            poisson=poisson,
            trials=equation.trials is not None,
            grouped=bool(equation.groups),
            network=not model.identified and not in_ranges,
        )

    def bend(self, name: str | None, in_order: bool, alone: bool, positive: bool) -> str:
        if name is None:
            seen, cure = "the fitted values", _try("an interaction", self._log)
        elif self.network:
            seen = quoted(name)
            cure = "The network may be too smooth there: add a term for what it misses, or more rows."
        elif self.terms:
            x, more = typed(name), "" if alone else ", or an interaction with another predictor"
            seen = quoted(name)
            cure = f"Try a curved term, such as I({x}**2){f', log({x})' * positive} or bs({x}, df=4){more}."
        else:
            seen, cure = quoted(name), "Try another equation, or a `start` if the curve misses the data altogether."
        other = " The rows come in that order, so correlation along the row order could do the same." * in_order
        return (
            f"The residuals bend along {seen}: the fit misses a pattern, so its estimates may be biased. {cure}{other}"
        )

    def spread(self, name: str | None, ratio: float, likeliest: str) -> str:
        """`likeliest` is the predictor to name in a formula for the noise, if the noise follows the mean."""
        ways = [way.format(typed(name or likeliest)) for way in self.uneven]
        cure = _try(self._log if name is None and ratio > 1 else None, *ways) or self.other_law
        if self.network:
            cure = "Let the noise vary, by adding '; sigma ~ net(...)' to the formula."
        return (
            f"The noise {'grows' if ratio > 1 else 'shrinks'} with {'the mean' if name is None else quoted(name)}: it "
            f"is about {_rough(max(ratio, 1 / max(ratio, 1e-6)))} times as large at one end as at the other, beyond "
            f"what the model allows. So some intervals are too short and others too long. {cure}"
        )

    def order(self, correlation: float) -> str:
        return (
            f"The residuals are correlated along the row order ({correlation:.2f} between neighbouring rows), so the "
            "intervals are probably too short. If the rows are a time series, try a term for the trend or season, or "
            "average them over longer periods."
        ) + " If they come in batches, try a random effect, such as (1 | batch)." * (not self.grouped)

    def scale(self, sd: float) -> str:
        if sd < 1:
            return (
                f"The residuals are only {sd:.2g} times as large as the model allows, so the intervals are too long. "
                "Check any noise level that you gave, and whether rows were smoothed or repeated."
            )
        cure = "Check any noise level that you gave, such as model.sigma." if self.plain else self.other_law
        if self.poisson:
            cure = "The counts are overdispersed: try model=negative_binomial."
        if self.trials:
            cure = "The counts are overdispersed: try a random effect with one group for each row."
        return f"The residuals are {sd:.2g} times as large as the model allows, so the intervals are too short. {cure}"

    def shape(self, scores: np.ndarray) -> str:
        standard = (scores - scores.mean()) / scores.std()
        skew, tails = np.mean(standard**3), np.mean(standard**4)
        seen = "skewed" if skew**2 > 0.1 * tails else "heavy-tailed" if tails > 3 else "short-tailed or lumpy"
        cure = self.other_law
        if (self.plain or self.logged) and seen == "skewed" and skew > 0:
            cure = _try(self._log, "a model for counts or times if the response is one")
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
    def _log(self) -> str | None:
        return self.logged and f"{self.logged} as the response"


def _try(*cures: str | None) -> str:
    *first, last = [cure for cure in cures if cure] or [""]
    return last and f"Try {', '.join([*first, f'or {last}' if first else last])}."


def _rough(value: float) -> str:
    return f"{value:.1f}" if value < 10 else f"{value:,.0f}"
