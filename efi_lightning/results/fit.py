"""The result of a fit: its draws, its verdict, and inference on any function of its parameters."""

import copy
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from efi_lightning.core.design import Design
from efi_lightning.core.errors import InputError
from efi_lightning.core.outcome import Outcome
from efi_lightning.core.wording import printable
from efi_lightning.models.forms import adapted
from efi_lightning.results import p_values, prediction, quantities
from efi_lightning.results.curve import Curve, fitted_curve
from efi_lightning.results.fingerprint import Fingerprint
from efi_lightning.results.provenance import Provenance

if TYPE_CHECKING:
    from matplotlib.figure import Figure
    from torch import Tensor

    from efi_lightning.formulas.prepare import Prepared
    from efi_lightning.models.base import Model

_SUMMARY_COLUMNS = ["estimate", "sd", "lower", "upper", "ess", "r_hat"]
_MOST_STORED_ROWS = 100_000
_CURVE_DRAWS = 2000
_FINGERPRINT_DRAWS = 2
# Enough that thinning, and the fresh noise of a new observation, each move a width by less than 1%.
_PREDICTION_DRAWS = 16_000


@dataclass(eq=False, repr=False, kw_only=True)
class Fit:
    """What `efi.fit` and `efi.load` return.

    Attributes:
        parameters: The names of the model's parameters, without the derived quantities.
        method: `efi` or `exact`, whichever produced the draws.
        reasons: Why the fit cannot be trusted. Empty when it can.
        warnings: Doubts about the model or about one quantity. They leave trust alone.
        notices: Things to know, such as how the file was read.
        details: The settings that the engine chose and the work that it did.
        config: The resolved config.
        provenance: Which rows were used, and the command and package versions of the fit.
        tests: The p-values of the model's own tests, by name.
        imputed: The most probable class, and each class's probability, for the rows without a label.
        frame: The used rows of the used columns, unless there were more than 100,000.
        checkpoint: The sampler's state, which `save` writes as `checkpoints/last.ckpt`.
    """

    parameters: tuple[str, ...]
    method: str
    reasons: list[str]
    warnings: list[str]
    notices: list[str]
    sampling_seconds: float
    details: dict[str, Any]
    config: dict[str, Any]
    provenance: Provenance
    tests: dict[str, float] = field(default_factory=dict)
    imputed: pd.DataFrame | None = None
    frame: pd.DataFrame | None = None
    checkpoint: dict[str, Any] | None = None

    # The rest is shared with storage and the report, and is no part of the public interface.
    values: dict[str, np.ndarray]
    encoding: dict[str, Any]
    noise: np.ndarray | None = None
    curve: Curve | None = None
    fingerprint: Fingerprint | None = None
    model: "Model | None" = None
    loaded_from: Path | None = None

    @classmethod
    def from_outcome(
        cls,
        outcome: Outcome,
        prepared: "Prepared",
        model: "Model",
        config: Mapping[str, Any],
        command: str | None = None,
    ) -> "Fit":
        """Join the engine's draws to the data and model that they came from."""
        served = adapted(model, prepared.design)
        stacked = np.array(np.moveaxis(outcome.draws, -1, 0), dtype=np.float64, order="C")
        values = dict(zip(outcome.names, stacked, strict=True))
        fit = cls(
            parameters=tuple(outcome.names),
            method=outcome.method,
            reasons=list(outcome.reasons),
            warnings=list(outcome.warnings),
            notices=list(dict.fromkeys([*prepared.notices, *served.notices(prepared.design), *outcome.notices])),
            sampling_seconds=outcome.sampling_seconds,
            details=dict(outcome.details),
            config=copy.deepcopy(dict(config)),
            provenance=Provenance.of(prepared, command),
            frame=prepared.frame if prepared.rows_used <= _MOST_STORED_ROWS else None,
            values=values | quantities.derived_draws(config.get("derive"), values),
            encoding=prepared.encoder.to_json(),
            noise=outcome.noise,
            model=model,
        )
        if outcome.imputed is not None and len(outcome.imputed):
            equation = prepared.design[0]
            unlabelled = prepared.frame.index[equation.y[:, 0].numpy() < 0].to_flat_index()
            fit.imputed = prediction.label_table(outcome.imputed, equation.levels, unlabelled)
        if fit._usable:
            fit._judge_derived()
            tests = served.tests(prepared.design, {name: draws.ravel() for name, draws in values.items()})
            fit.tests = {name: max(float(p_value), fit.resolution) for name, p_value in tests.items()}
            if fit.trusted and (problem := quantities.thin_tails(fit.level, fit._least_ess)):
                fit.warnings.append(problem)
            fit._record_predictions(prepared, served)
        elif fit.trusted:
            fit.reasons.append("Sampling gave no draws, or draws that are not finite.")
        return fit

    @property
    def trusted(self) -> bool:
        return not self.reasons

    @property
    def level(self) -> float:
        return float(self.config["level"])

    @property
    def draws(self) -> pd.DataFrame:
        """The draws, indexed by (chain, draw), with a column for each parameter and then each derived quantity."""
        index = pd.MultiIndex.from_product([range(size) for size in self.shape], names=["chain", "draw"])
        return pd.DataFrame({name: values.ravel() for name, values in self.values.items()}, index=index)

    @property
    def shape(self) -> tuple[int, ...]:
        """The number of chains, and of draws in each."""
        return self.values[self.parameters[0]].shape

    @property
    def resolution(self) -> float:
        """The smallest two-sided p-value that the draws of every parameter can resolve."""
        return p_values.resolution(self._least_ess, self._size)

    @cached_property
    def description(self) -> pd.DataFrame:
        """The summary, with the bulk and tail effective sizes apart."""
        return quantities.describe(self.values, self.level)

    def summary(self, level: float | None = None) -> pd.DataFrame:
        """A row for each parameter and derived quantity.

        The estimate is the median, `lower` and `upper` are quantiles with equal tails, and `ess` is the smaller of
        the bulk and tail effective sample sizes.
        """
        table = self.description if level is None else quantities.describe(self.values, self._level(level))
        return table[_SUMMARY_COLUMNS].copy()

    def interval(self, expression: str, level: float | None = None) -> tuple[float, float]:
        """The equal-tailed interval for a parameter or for any expression of the parameters."""
        _, description = self._examine(expression, self._level(level))
        return float(description["lower"]), float(description["upper"])

    def test(
        self, expression: str, value: float = 0.0, alternative: p_values.Alternative = "two-sided"
    ) -> p_values.HypothesisTest:
        """Test that an expression equals `value`, against the alternative that it differs, is `greater` or `less`."""
        values, description = self._examine(expression, self.level)
        return p_values.tail_test(expression, values, description["ess"], value, alternative)

    def predict(
        self,
        data: str | Path | pd.DataFrame,
        kind: prediction.Kind = "mean",
        *,
        level: float | None = None,
        seed: int = 0,
        model: "Model | None" = None,
        read: Mapping[str, Any] | None = None,
    ) -> pd.DataFrame:
        """`estimate`, `lower` and `upper` for each row of `data`, in order. A row with a gap is left empty.

        Two classes give the probability of success. More give the `predicted` class, and the three columns for the
        probability of each, as `LEVEL:estimate`.

        Args:
            kind: The `mean` response, or a new `observation`. Classifiers give probabilities for both.
            seed: Seeds the noise of new observations.
            model: Your own model, if the fit was loaded without it.
            read: Options for reading a file, as in `efi.fit`.
        """
        from efi_lightning.formulas.prepare import Encoder

        if kind not in ("mean", "observation"):
            raise InputError(f"kind must be 'mean' or 'observation', not {kind!r}.")
        if not isinstance(seed, int | np.integer) or seed < 0:
            raise InputError(f"seed must be a whole number that is not negative, not {seed!r}.")
        level = self._level(level)
        design, complete, index = Encoder.from_json(self.encoding).encode(data, read or {})
        model, levels = adapted(self._model_for(model, design), design), design[0].levels
        bands = np.full((3, len(index), len(levels) if len(levels) > 2 else 1), np.nan)
        self._warn_if_untrusted(stacklevel=3)
        if self._usable:
            enough = max(_PREDICTION_DRAWS, int(np.nan_to_num(self._least_ess)))
            theta = self._theta(enough if kind == "observation" and not levels else min(enough, self._size))
            bands[:, complete] = predicted = prediction.predict_rows(model, design, theta, kind, level, seed)
            if failed := int(np.isnan(predicted[0, :, 0]).sum()):
                message = f"The model is not finite in some draws for {failed:,} of the rows, which are left empty."
                warnings.warn(message, stacklevel=2)
        return prediction.prediction_table(bands, levels, index)

    def plot(self, kind: str = "intervals", parameters: Sequence[str] | None = None) -> "Figure":
        """One of the report's plots: `intervals`, `curve`, `confidence`, `noise` or `traces`."""
        from efi_lightning.results.plots import plot

        return plot(self, kind, parameters)

    def save(self, folder: str | Path, overwrite: bool = False) -> Path:
        """Write a run folder that `efi.load` opens. A folder that holds anything is refused without `overwrite`."""
        from efi_lightning.results.storage import save

        return save(self, folder, overwrite)

    def __repr__(self) -> str:
        from efi_lightning.results.terminal import fit_text

        return fit_text(self)

    def _repr_html_(self) -> str:
        from efi_lightning.results.report import notebook_html

        return notebook_html(self)

    @property
    def _size(self) -> int:
        return self.values[self.parameters[0]].size

    @property
    def _usable(self) -> bool:
        return bool(np.isfinite(self.description["sd"].iloc[: len(self.parameters)]).all())

    @property
    def _least_ess(self) -> float:
        return float(self.description["ess"].iloc[: len(self.parameters)].min())

    def _level(self, level: float | None) -> float:
        """The level that a public method was given, or else the fit's own."""
        if level is None:
            return self.level
        level = quantities.check_level(level)
        if self.trusted and (problem := quantities.thin_tails(level, self._least_ess)):
            warnings.warn(problem, stacklevel=3)
        return level

    def _record_predictions(self, prepared: "Prepared", model: "Model") -> None:
        """Work out what a loaded fit will need from the data and the model, neither of which it has."""
        theta = self._theta(min(_CURVE_DRAWS, self._size))
        try:
            if "_target_" not in self.config["model"]:
                self.fingerprint = Fingerprint.of(model, prepared.design, self._theta(_FINGERPRINT_DRAWS))
            self.curve = fitted_curve(
                prepared, lambda rows: prediction.predict_rows(model, rows, theta, "mean", self.level, seed=0)
            )
        except Exception as error:  # A user's equation may fail on new rows, which must not cost them the draws.
            self.notices.append(f"The fitted curve could not be drawn ({type(error).__name__}: {error}).")

    def _theta(self, count: int) -> dict[str, "Tensor"]:
        return prediction.spread_draws({name: self.values[name] for name in self.parameters}, count)

    def _judge_derived(self) -> None:
        """An empty row misleads nobody, but a row of poor numbers would, so only that costs the fit its trust."""
        trusted, ess = self.trusted, self._least_ess
        for name in list(self.values)[len(self.parameters) :]:
            if problem := quantities.undefined(name, self.values[name]):
                self.warnings.append(problem)
            elif trusted and (problem := quantities.poorly_mixed(name, self.description.loc[name], ess)):
                self.reasons.append(problem)

    def _examine(self, expression: str, level: float) -> tuple[np.ndarray, pd.Series]:
        """The draws and description of an expression, after telling the caller of any doubt about them."""
        values = quantities.expression_draws(expression, self.values)
        if self._usable and (problem := quantities.undefined(expression, values)):
            raise InputError(problem)
        description = quantities.describe({expression: values}, level).iloc[0]
        self._warn_if_untrusted(stacklevel=4)
        if self.trusted and (problem := quantities.poorly_mixed(expression, description, self._least_ess)):
            warnings.warn(printable(problem), stacklevel=3)
        return values, description

    def _warn_if_untrusted(self, stacklevel: int) -> None:
        if not self.trusted:
            warnings.warn(printable(f"This fit is not trusted. {' '.join(self.reasons)}"), stacklevel=stacklevel)

    def _model_for(self, given: "Model | None", design: Design) -> "Model":
        """The model to predict with. Only a built-in one is made from the config, so a run cannot name code to run."""
        if given is None and self.loaded_from is None and self.model is not None:
            return self.model
        from efi_lightning.config.components import build

        node, model = self.config["model"], self.model if given is None else given
        if "_target_" in node:
            built = build(node, "model")
            if model is not None and not (type(model) is type(built) and vars(model) == vars(built)):
                raise InputError(f"This run was fitted with the built-in model {built!r}. Leave out model=.")
            return built
        if model is None:
            raise InputError(
                f"This run was fitted with your own model ({printable(node.get('file') or node.get('object'))}), and "
                "a saved run never runs code by itself. Name the model again: efi.load(folder, model=YourModel()) in "
                "Python, or model=FILE.py:Class on the command line."
            )
        if isinstance(model, str | type):
            raise InputError("model must be an instance of your model, as in model=YourModel().")
        if self.fingerprint is not None:
            self.fingerprint.check(adapted(model, design), design, self._theta(_FINGERPRINT_DRAWS))
        return model
