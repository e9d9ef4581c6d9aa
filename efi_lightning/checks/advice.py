"""The words of each doubt about the model: what was seen, what it does to the intervals, and what to try."""

import re
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from torch.distributions import Normal, StudentT

from efi_lightning.core.design import Equation, Grouping
from efi_lightning.core.suggest import quoted
from efi_lightning.formulas import syntax
from efi_lightning.formulas.calls import label
from efi_lightning.formulas.formula import ParsedEquation
from efi_lightning.formulas.functions import function_name
from efi_lightning.formulas.prepare import Prepared
from efi_lightning.formulas.slips.restarts import regrouped
from efi_lightning.formulas.smooths import MOST_KNOTS
from efi_lightning.inference.latent.entry import is_normal
from efi_lightning.models.base import Model
from efi_lightning.models.forms.varying import Varying
from efi_lightning.models.law_model import LawModel
from efi_lightning.models.wrapping import Wrapping

_ON_ROWS = {"weights", "frequencies", "fixed"}  # features that leave the kind of model as it is
_SPREAD = re.compile(r"(?:.*:)?(sigma|shape|precision)(?:[:\[].*)?")


@dataclass(frozen=True)
class Advice:
    """Only cures that the model at hand can take, and that its formula does not have yet, are named.

    Attributes:
        log: How to take the logarithm of the response, if it is a positive number that has none yet.
        terms: The right side is a sum of terms.
        plain: The response is a number with normal or Student's noise added, seen exactly.
        heavy: The noise has heavy tails, so that no row can pull the fit far.
        noise: The parameter of the law that says how far rows scatter, if one is estimated and can take a formula.
        scaled: The size of all the noise is estimated, so the residuals cannot be too large or too small.
        other_law: What to try when the noise does not follow its law.
        smooths, serial: Whether the model could take s(...), and ar(...).
    """

    parsed: ParsedEquation
    equation: Equation
    log: str | None
    terms: bool
    plain: bool
    heavy: bool
    noise: str | None
    scaled: bool
    other_law: str
    poisson: bool
    network: bool
    in_ranges: bool
    smooths: bool
    serial: bool

    @classmethod
    def of(cls, model: Model, prepared: Prepared, in_ranges: bool) -> "Advice":
        equation, reading, noise = prepared.design[0], model.reading, getattr(model, "noise", None)
        response, exact = equation.responses[0], reading.left == "number" and not in_ranges and equation.error is None
        built_in = reading.right in ("terms", "expression")
        plain = exact and built_in and isinstance(noise, Normal | StudentT) and not equation.features - _ON_ROWS
        log = None
        if exact and bool((equation.y > 0).all()) and not response.startswith(("log(", "log10(", "log2(")):
            logged = f"log({syntax.show(prepared.encoder.parsed.left.responses[0])})"
            log = f"{logged} as the response" + " together with log(...) around the right side" * bool(equation.mean)
            if built_in and equation.mean is None and not equation.errors and isinstance(noise, Normal | None):
                log += ", model=gamma, model=lognormal"
        free = [name for name in model.names(prepared.design) if name not in equation.fixed]
        spreads = [found[1] for name in free if (found := _SPREAD.fullmatch(name)) and name not in equation.unknowns]
        poisson = reading.left == "counts" and equation.trials is None and not spreads and "shape" not in equation.fixed
        one_equation = len(prepared.design) == 1 and reading.right not in ("groups", "columns")
        other_law = "Look for a missing predictor"
        if poisson:
            other_law = "Try model=negative_binomial, or look for a missing predictor"
        elif reading.baseline:
            other_law = "Look for a missing predictor, or put a category in strata(...)"
        elif reading.left == "amounts":
            other_law = f"Try model={'gamma' if 'sigma' in spreads else 'lognormal'}, or look for a missing predictor"
        elif plain and equation.mean is None and equation.y.min() == 0 and (equation.y == 0).double().mean() > 0.1:
            other_law = "With so many zeros, try model=gamma model.zeros=hurdle, or a model for counts"
        elif reading.left == "times":
            other_law = "Try another model.law, or look for a missing predictor"
        elif reading.binary or reading.left == "ordered":
            other_law = "Try another model.link, or look for a missing predictor"
        elif reading.right == "columns":
            other_law = "Try another law for the noise, or look for a missing predictor"
        by_visit = equation.correlation is not None and equation.correlation.kind == "unstructured"
        inner = model
        while isinstance(inner, Wrapping | Varying):
            inner = inner.model
        law = inner.as_law() if model.identified and len(prepared.design) == 1 and not equation.errors else None
        normal = isinstance(law, LawModel) and is_normal(equation, law.response_law(prepared.design))
        return cls(
            smooths=law is not None and equation.mean is None and not equation.lagged,
            serial=normal and equation.error is None,
            parsed=prepared.encoder.parsed,
            equation=equation,
            log=None if reading.right == "columns" else log,
            terms=equation.mean is None and reading.right != "columns",
            plain=plain,
            heavy=isinstance(noise, StudentT),
            noise=spreads[0] if spreads and one_equation and not (by_visit or equation.lagged) else None,
            scaled="sigma" in spreads and equation.error is None,
            other_law=f"{other_law}.",
            poisson=poisson,
            network=not model.identified and not in_ranges,
            in_ranges=in_ranges,
        )

    def bend(self, name: str | None, in_order: bool, crossed: str | None, positive: bool) -> str:
        """`crossed` is an interaction that the residuals call for."""
        interaction = crossed and f"adding the interaction {crossed}"
        if name is None:
            cure = _try(interaction, self.log) or self.other_law
        elif name in self.equation.lagged:
            cure = _try(self.log and f"{self.log} and in its lag") or self.other_law
        elif self.network:
            cure = "The network may be too smooth there: add a term for what it misses, or more rows."
        elif name in self.equation.errors and self.terms:
            cure = "Try a curve in it, with model=nonlinear."
        elif self.terms:
            cure = _try(*self._curves(name, positive), interaction)
        else:
            cure = "Try another equation, or a `start` if the curve misses the data altogether."
        seen = "the fitted values" if name is None else quoted(name)
        other = " The rows come in that order, so correlation along the row order could do the same." * in_order
        return (
            f"The residuals bend along {seen}: the fit misses a pattern, so its estimates may be biased. {cure}{other}"
        )

    def _curves(self, name: str, positive: bool) -> list[str]:
        """Terms in a predictor that bend more than those that it has."""
        x = syntax.typed(name)
        own = [term[0] for term in self.parsed.terms.fixed if len(term) == 1 and syntax.names_in(term[0])[:1] == [name]]
        shown, width = list(map(syntax.show, own)), sum(len(self.equation.terms.get(label(node), ())) for node in own)
        smooth = next((smooth for smooth in self.equation.smooths if smooth.along == name), None)
        if smooth is not None:
            knots = len(smooth.wiggles) + 2
            more = min(2 * knots, MOST_KNOTS, len(smooth.x[smooth.factor != 0].unique()))
            return [f"more knots, as in s({x}, k={more})" if more > knots else "another predictor"]
        spline = f"s({x})" if self.smooths else f"bs({x}, df={width + 3})"
        if not own:
            return [f"adding {x} or {spline}"]
        spline += f" in place of {' + '.join(shown)}"
        if any(function_name(node) in ("poly", "bs", "ns") for node in own) or width > 2:
            return [spline]
        power = f"I({x}**{2 if width == 1 else 3})"
        new = [term for term in (power, *[f"log({x})"] * positive) if syntax.show(syntax.parse(term)) not in shown]
        return [*[f"adding {' or '.join(new)}"] * bool(new), spline]

    def spread(self, name: str | None, grows: bool, ratio: float | None, likeliest: str) -> str:
        """`likeliest` is the predictor to name in a formula for the noise, if the noise follows the mean."""
        column, own = name or likeliest, self.parsed.parameters.get(self.noise or "")
        formula = None
        if self.noise and own is None and column in self.parsed.predictors:
            formula = f"a formula for the noise, such as '; {self.noise} ~ {syntax.typed(column)}'"
        elif own is not None and not any(column in syntax.names_in(factor) for factor in own.factors):
            formula = f"adding {syntax.typed(column)} to the formula of {self.noise}"
        weights = ("weights=" if self.equation.weights is None else "other weights") if self.plain else None
        cure = _try(self.log if name is None and grows else None, weights, formula) or self.other_law
        if self.network:
            cure = "Let the noise vary, by adding '; sigma ~ net(...)' to the formula."
        ends = ("highest", "lowest") if grows else ("lowest", "highest")
        figure = ratio and (
            f": the residuals' scores are {_rough(ratio)} times as spread in its {ends[0]} third as in its {ends[1]}"
        )
        return (
            f"The noise {'grows' if grows else 'shrinks'} with {'the mean' if name is None else quoted(name)}, beyond "
            f"what the model allows{figure or ''}. So some intervals are too short and others too long. {cure}"
        )

    def order(self, correlation: float | None, slope: str | None, series: tuple[str | None, str | None]) -> str:
        """`series` are a column that could be the rows' time, and one that could name their series."""
        figure = "" if correlation is None else f" ({correlation:.2f} between neighbouring rows)"
        cure = f"The groups' slopes differ: try {slope}." if slope else self._serial_cure(*series)
        if not (slope or self.equation.groups or self.parsed.serial):
            cure += " If they come in batches, try a random effect, such as (1 | batch)."
        along = "the row order" if self.parsed.serial.time is None else quoted(label(self.parsed.serial.time))
        return f"The residuals are correlated along {along}{figure}, so the intervals are probably too short. {cure}"

    def _serial_cure(self, time: str | None, subject: str | None) -> str:
        serial, errors = self.parsed.serial, self.equation.correlation
        if self.equation.lagged:
            longer = syntax.lag_name(self.parsed.left.responses[0], 1 + max(self.equation.lagged.values()))
            return f"Try adding {longer}, or a term for the trend or season."
        if errors is not None:
            higher = f"order={errors.order + 1} in ar(...), or " * (errors.kind == "ar" and errors.whole_steps)
            return f"Try {higher}a term for the trend or season."
        if serial.time is not None:
            time, subject = label(serial.time), "/".join(map(label, serial.subject)) or None
        named = "time" if time is None else syntax.typed(time)
        where = ", where time is a column that gives each row's" * (time is None)
        if not self.serial:
            trend = f"s({named}){where}" if self.smooths else "a term for the trend or season"
            return f"If the rows are a time series, try adding {trend}, or average them over longer periods."
        within = (
            "" if subject is None else f" | {subject if ':' in subject or '/' in subject else syntax.typed(subject)}"
        )
        return f"If the rows are a time series, try adding ar({named}{within}){where}."

    def cells(self, group: Grouping, parent: str, both_random: bool) -> str:
        term = f"(1 | {syntax.typed(parent)}:{syntax.typed(group.name)})"
        cure = f"{quoted(group.name)} start again in each {quoted(parent)}, {regrouped(group, parent)}"
        if both_random:
            cure = f"one start again under each of the other, write {term} in place of that one's term"
        return (
            f"Rows that share both {quoted(group.name)} and {quoted(parent)} are more alike than the model allows, so "
            f"the intervals are probably too short. If the labels of {cure}. If a label means the same throughout, "
            f"add {term}."
        )

    def scale(self, large: bool, sd: float | None) -> str:
        equation, given = self.equation, ""
        if equation.error is not None:
            given = "Check the standard errors that you gave. "
        elif not self.in_ranges or "sigma" in equation.fixed:
            given = "Check any noise level that you gave, such as model.sigma. "
        if not large:
            size = "smaller than" if sd is None else f"only {sd:.2g} times as large as"
            return (
                f"The residuals are {size} the model allows, so the intervals are too long. "
                f"{given}See whether rows were smoothed or repeated."
            )
        cure = given.strip() or self.other_law
        if self.poisson:
            cure = "The counts are overdispersed: try model=negative_binomial."
        if equation.trials is not None and self.noise is None:
            cure = "The counts are overdispersed: try model=beta_binomial."
        size = "larger than" if sd is None else f"{sd:.2g} times as large as"
        return f"The residuals are {size} the model allows, so the intervals are too short. {cure}"

    def shape(self, scores: np.ndarray) -> str:
        standard = (scores - scores.mean()) / scores.std()
        skew, tails = np.mean(standard**3), np.mean(standard**4)
        seen = "skewed" if skew**2 > 0.1 * tails else "heavy-tailed" if tails > 3 else "short-tailed or lumpy"
        cure = self.other_law
        if (self.plain or self.log) and seen == "skewed" and skew > 0:
            cure = _try(self.log, "a model for counts or times if the response is one") if self.log else cure
        elif self.plain and self.terms and seen == "heavy-tailed":
            cure = "Check for wrong rows, and try " + ("a smaller model.df." if self.heavy else "model=robust.")
        return (
            f"The residuals do not have the shape of the model's noise law: they are {seen}, as the quantile plot "
            f"shows. The intervals assume that law. {cure}"
        )

    def strays(self, residuals: Mapping[str, float], sds: float, moved: float) -> str:
        """`residuals` are by the rows' names."""
        rows, values = list(residuals), ", ".join(f"{value:.3g}" for value in residuals.values())
        one, decides = len(rows) == 1, moved > 1 and not self.heavy
        it, verb_end, most = ("it", "s", "") if one else ("them", "", "up to ")
        subject = "One row" if one else f"{len(rows)} rows"
        opening = (
            f"{subject} decide{verb_end} the fit"
            if decides
            else f"{subject} {'is an outlier' if one else 'are outliers'}"
        )
        pull = f", and move{verb_end} the estimates by {most}{_rough(moved)} standard errors" * decides
        figure = f" {'Its residual is' if one else 'Their residuals are'} {values}." * ("nan" not in values)
        robust = ", or try model=robust" * (self.plain and self.terms and not self.heavy)
        return (
            f"{opening}: {', '.join(rows)} lie{verb_end} {most}{_rough(sds)} standard deviations from what the other "
            f"rows predict{pull}.{figure} Check {it} for a mistake, and fit again without {it} (subset=){robust}."
        )

    def zeros(self, seen: int, expected: float) -> str:
        other = " Counts that vary too much have extra zeros too: model=negative_binomial." * self.poisson
        return (
            f"There are more zeros than the model allows: {seen:,}, where it expects {expected:,.0f}. So the intervals "
            f"are probably too short. Try model.zeros=inflated or model.zeros=hurdle.{other}"
        )

    def lone(self, row: str, name: str) -> str:
        return (
            f"One row decides the fit: {row} lies so far from the others in {quoted(name)} that it alone sets that "
            "coefficient. Check it for a mistake, and fit again without it (subset=)."
        )


def _try(*cures: str | None) -> str:
    *first, last = [cure for cure in cures if cure] or [""]
    return last and f"Try {', '.join([*first, f'or {last}' if first else last])}."


def _rough(value: float) -> str:
    return f"{value:.1f}" if value < 10 else f"{value:,.0f}"
