"""The result of a fit, and the questions that can be asked of it."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from efi_lightning.core.errors import InputError
from efi_lightning.core.outcome import Outcome
from efi_lightning.models.base import Model
from efi_lightning.results import (
    effects,
    forecast,
    hypotheses,
    p_values,
    prediction,
    quantities,
    simulated,
    tables,
    terms,
)
from efi_lightning.results.caution import warn
from efi_lightning.results.law import Quantity
from efi_lightning.results.means import Means
from efi_lightning.results.record import SUMMARY_COLUMNS, FitRecord
from efi_lightning.results.serving import served_model, tester_of
from efi_lightning.results.simultaneous import too_few

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from efi_lightning.formulas.prepare import Prepared

# Enough that thinning, and the fresh noise of a new observation, each move a width by less than 1%.
_PREDICTION_DRAWS = 16_000


@dataclass(eq=False, repr=False, kw_only=True)
class Fit(FitRecord):
    """What `efi.fit` and `efi.load` return.

    Attributes:
        parameters: The names of the model's parameters, without the derived quantities.
        method: `efi`, `exact` or `simulation`, whichever produced the draws.
        reasons: Why the fit cannot be trusted. Empty when it can.
        warnings: Doubts about the model or about one quantity. They leave trust alone.
        notices: Things to know, such as how the file was read.
        details: The settings that the engine chose and the work that it did.
        config: The resolved config.
        provenance: Which rows were used, and the command and package versions of the fit.
        tests: The p-values of the model's own tests and of those in the `test` setting, by name.
        imputed: The most probable class, and each class's probability, for the rows without a label.
        frame: The used rows of the used columns.
        checkpoint: The sampler's state, which `save` writes as `checkpoints/last.ckpt`.
    """

    @classmethod
    def from_outcome(
        cls, outcome: Outcome, prepared: "Prepared", model: Model, config: Mapping[str, Any], command: str | None = None
    ) -> "Fit":
        """Join the engine's draws to the data and model that they came from."""
        from efi_lightning.results.assembly import assemble

        return assemble(cls, outcome, prepared, model, config, command)

    @property
    def draws(self) -> pd.DataFrame:
        """The draws, indexed by (chain, draw), with a column for each parameter and then each derived quantity."""
        index = pd.MultiIndex.from_product([range(size) for size in self.shape], names=["chain", "draw"])
        return pd.DataFrame({name: values.ravel() for name, values in self.values.items()}, index=index)

    def summary(self, level: float | None = None) -> pd.DataFrame:
        """A row for each parameter and derived quantity.

        The estimate is the median, `lower` and `upper` are quantiles with equal tails, and `ess` is the smaller of
        the bulk and tail effective sample sizes. An end that the data do not bound is infinite.
        """
        table = self.description if level is None else self.describe(self.values, self._level(level))
        return table[SUMMARY_COLUMNS].copy()

    def interval(self, expression: str, level: float | None = None) -> tuple[float, float]:
        """The equal-tailed confidence interval for a parameter or for any expression of the parameters."""
        level, quantity = self._level(level), self.law.quantity(expression)
        description = self._examine(expression, quantity, level)
        self._warn_if_untrusted()
        warn(quantities.open_ratio(expression, quantity.crossing, level))
        return float(description["lower"]), float(description["upper"])

    def test(
        self, expression: hypotheses.Request, value: float = 0.0, alternative: p_values.Alternative = "two-sided"
    ) -> hypotheses.HypothesisTest:
        """Test a hypothesis such as `x = 0.55` or `a > b`, or a list of them jointly.

        An inequality states the alternative. An expression with no relation is tested against `value`, with the
        `alternative` that it differs, is `greater` or is `less`.
        """
        parsed = hypotheses.parse(expression, self.parameters, self.law.derived, value, alternative)
        for hypothesis in parsed:
            self._examine(hypothesis.expression, self.law.evaluate(hypothesis.tree), self.level)
            warn(hypotheses.at_limit(hypothesis, self.law, self.found.limits))
        self._warn_if_untrusted()
        return hypotheses.run(parsed, tester_of(self), self.found.limits)

    def terms(self, type: int | str = 2) -> pd.DataFrame:
        """For each term, the `p_value` for its having no effect, on `df` degrees of freedom.

        Args:
            type: 2 tests each term after all the others but those that contain it, as `car::Anova` does. 3 tests it
                after all the others, with sum-to-zero coding. `coefficients` tests its coefficients as they are coded.
        """
        self.required()
        table = terms.table(self, type)
        self._warn_if_untrusted()
        return table

    def means(self, factors: str, at: Mapping[str, Any] | None = None, *, level: float | None = None) -> pd.DataFrame:
        """Estimated marginal means, for factors such as `diet`, `diet:sex` or `diet | day`.

        The other factors are averaged with equal weights on the link's scale, the other numbers are at their means,
        and the random effects are 0. The result is on the scale of the response.

        Args:
            at: For any predictor, one value or a list of them, to use in place of its levels or its mean.
        """
        means = Means(self, factors, at)
        return self._told(means.table(self._level(level)), means.doubts)

    def contrasts(
        self,
        factors: str,
        against: Any = None,
        adjust: bool = True,
        *,
        at: Mapping[str, Any] | None = None,
        level: float | None = None,
    ) -> pd.DataFrame:
        """The differences between the `means` of these factors, within each level of any after the bar.

        Args:
            against: A level with which each of the others is compared. Without it, every pair is.
            adjust: Whether the intervals and p-values hold for all the table's rows at once.
        """
        _check_flag("adjust", adjust)
        means = Means(self, factors, at)
        return self._told(means.contrasts(self._level(level), against, adjust), means.doubts)

    def ratios(self, level: float | None = None) -> pd.DataFrame:
        """Odds, rate, time and hazard ratios, and intraclass correlations, for the models that have them."""
        self._warn_if_untrusted()
        return tables.ratios(self.law, self.required(), self._level(level))

    def groups(self, level: float | None = None) -> pd.DataFrame:
        """Each group's random effects with their intervals, indexed by (effect, group)."""
        self._warn_if_untrusted()
        return tables.groups(self.law, self._level(level))

    def effects(
        self, level: float | None = None, *, by: str | Sequence[str] | None = None, at: Mapping[str, Any] | None = None
    ) -> pd.DataFrame:
        """Each predictor's effect on the mean response, averaged over the observations and any random effects.

        A number has a `slope`. A factor has a `mean` at each level, and the `difference` between each two.

        Args:
            by: A predictor, or several. The average is then over the rows of each of its levels.
            at: For any predictor, a value to give it in every row. A list gives the effects at each.
        """
        table, doubts = effects.effects_of(self, self._level(level), by, at)
        return self._told(table.copy(), doubts)

    def residuals(self) -> pd.DataFrame:
        """`fitted`, `residual` and `score` for each used row, under its label in the table.

        The score is the residual on the standard normal scale: a randomised quantile residual for counts and classes.
        """
        self.required()
        if self.residual_table is None:
            raise InputError("This fit has no residuals: they need one response in each row, and finite draws.")
        self._warn_if_untrusted()
        if self.renumbered and self.provenance.rows_dropped:
            warn("This run did not keep its rows' labels, so the rows that it used are numbered from 0.")
        return self.residual_table.copy()

    def predict(
        self,
        data: str | Path | pd.DataFrame,
        kind: str = "mean",
        *,
        at: float | Sequence[float] | None = None,
        level: float | None = None,
        seed: int = 0,
        model: Model | None = None,
        read: Mapping[str, Any] | None = None,
        simultaneous: bool = False,
    ) -> pd.DataFrame:
        """`estimate`, `lower` and `upper` for each row of `data`, in order. A row with a gap is left empty.

        Two classes give the probability of success. More give the `predicted` class, and the three columns for the
        probability of each, as `LEVEL:estimate`.

        Args:
            kind: The `mean` response, a new `observation`, or another that the model has. Classifiers give
                probabilities for both. In a row with no group, the `mean` is averaged over the groups. `typical`
                is the mean where the random effects are 0.
            at: For a kind that needs a number, such as the time to survive to. With a list, each row is repeated
                for each number, which the column `at` gives.
            seed: Seeds the noise of new observations.
            model: Your own model, if the fit was loaded without it.
            read: Options for reading a file, as in `efi.fit`.
            simultaneous: Whether the intervals are to hold for all the rows at once.
        """
        if not isinstance(seed, int | np.integer) or seed < 0:
            raise InputError(f"seed must be a whole number that is not negative, not {seed!r}.")
        _check_flag("simultaneous", simultaneous)
        level = self._level(level)
        design, complete, index = forecast.encoded(self, data, read)
        model, levels = served_model(self, model, design), design[0].levels
        places = prediction.check_request(model, kind, at)
        self._warn_if_untrusted()
        prediction.tell_of_groups(design[0], kind, bool(self.settings.quiet))
        bands = np.full((len(places), 3, len(index), prediction.outputs(design[0])), np.nan)
        if self.law.usable:
            enough = max(_PREDICTION_DRAWS, int(np.nan_to_num(self.least_ess)))
            grouped = any((group.index >= 0).any() for group in design[0].groups)
            if grouped and self.inverse and prediction.has_rows_apart(model) and kind != "typical":
                raise InputError(
                    "method=simulation does not estimate each group's own effects. Leave the group's column out of "
                    "the rows, or fit with method=auto."
                )
            sample = self.law.sample(enough) if kind == "observation" and not levels else self.law.whole(grouped)
            for caution in model.cautions(design, sample.theta, kind):
                warn(caution)
            family = None
            if simultaneous and complete.any() and bands[:, 0, complete].size > 1:
                family = prediction.family_of(model, design, sample, kind, seed, places)
                warn(too_few(family.tail(level), level, len(sample) if kind == "observation" else self.least_ess))
            for band, place in zip(bands, places, strict=True):
                band[:, complete] = prediction.predict_rows(model, design, sample, kind, level, seed, place, family)
            if failed := int(np.isnan(bands[:, 0, complete, 0]).any(axis=0).sum()):
                warn(f"The model is not finite in some draws for {failed:,} of the rows, which are left empty.")
        answers = [prediction.prediction_table(band, levels, index, design[0].responses) for band in bands]
        return prediction.stacked(answers, places) if np.ndim(at) else answers[0]  # type: ignore[arg-type]

    @property
    def coverage(self) -> pd.DataFrame:
        """For a fit by simulation: how often each 95% interval held the true value, on fresh simulated tables.

        `coverage` and its `coverage_se` are over all the `tables`. Those were made `at_estimate`, and towards that
        interval's ends, `at_lower` and `at_upper`. `widened` is the share by which a repair lengthened the interval.
        """
        return simulated.coverage(self)

    def refit(self, data: str | Path | pd.DataFrame, *, read: Mapping[str, Any] | None = None) -> "Fit":
        """For a fit by simulation: the fit of another table with the same rows and predictors, with no new training."""
        from efi_lightning.results.assembly import refit

        other = refit(self, data, read)
        other._warn_if_untrusted()
        return other

    def plot(self, kind: str = "intervals", parameters: Sequence[str] | None = None) -> "Figure":
        """One of the report's plots.

        These are `intervals`, `curve`, `interaction`, `residuals`, `quantiles`, `confidence`, `noise`, `traces`, and
        the model's own.
        """
        from efi_lightning.results.plots import plot

        return plot(self, kind, parameters)

    def save(self, folder: str | Path, overwrite: bool = False) -> Path:
        """Write a run folder that `efi.load` opens. A folder that holds anything is refused without `overwrite`."""
        from efi_lightning.results.saving import save

        return save(self, folder, overwrite)

    def __repr__(self) -> str:
        from efi_lightning.results.terminal import fit_text

        return fit_text(self)

    def _repr_html_(self) -> str:
        from efi_lightning.results.report import notebook_html

        return notebook_html(self)

    def _level(self, level: float | None) -> float:
        """The level that a public method was given, or else the fit's own."""
        if level is None:
            return self.level
        level = quantities.check_level(level)
        if self.trusted:
            warn(quantities.thin_tails(level, self.least_ess))
        return level

    def _examine(self, name: str, quantity: Quantity, level: float) -> pd.Series:
        """The description of a quantity, after telling the caller of any doubt about its draws."""
        if self.law.usable and (problem := quantities.undefined(name, quantity.draws)):
            raise InputError(problem)
        description = self.describe({name: quantity.draws}, level).iloc[0]
        if self.trusted:
            warn(quantities.poorly_mixed(name, description, self.least_ess))
        return description

    def _told(self, table: pd.DataFrame, doubts: Sequence[str]) -> pd.DataFrame:
        self._warn_if_untrusted()
        for doubt in doubts:
            warn(doubt)
        return table

    def _warn_if_untrusted(self) -> None:
        if not self.trusted:
            warn(f"This fit is not trusted. {' '.join(self.reasons)}")


def _check_flag(name: str, value: object) -> None:
    if not isinstance(value, bool | np.bool_):
        raise InputError(f"{name} must be True or False, not {value!r}.")
