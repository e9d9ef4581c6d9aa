"""What a fit holds, and what follows from that alone. `Fit` adds the questions, and the other modules read this."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from efi_lightning.core.errors import InputError
from efi_lightning.formulas.encoder import Encoder
from efi_lightning.models.base import Model
from efi_lightning.results import p_values, quantities, tables
from efi_lightning.results.curve import Curve
from efi_lightning.results.findings import Findings
from efi_lightning.results.fingerprint import Fingerprint
from efi_lightning.results.law import Law
from efi_lightning.results.provenance import Provenance
from efi_lightning.results.settings import FitSettings
from efi_lightning.results.significance import PValue, Tester

SUMMARY_COLUMNS = ["estimate", "sd", "lower", "upper", "ess", "r_hat"]


@dataclass(eq=False, repr=False, kw_only=True)
class FitRecord:
    """`Fit` documents the public fields."""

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

    # The other fields are shared with storage and the report, and are no part of the public interface.
    law: Law
    encoding: dict[str, Any]
    findings: Findings | None = None
    residual_table: pd.DataFrame | None = None
    renumbered: bool = False
    known_effects: tuple[pd.DataFrame, list[str]] | None = None
    noise: np.ndarray | None = None
    inverse: Mapping[str, np.ndarray] = field(default_factory=dict)
    curve: Curve | None = None
    fingerprint: Fingerprint | None = None
    model: Model | None = None
    loaded_from: Path | None = None
    known_tester: Tester | None = None
    known_p_values: dict[tuple[str, ...], PValue] = field(default_factory=dict)

    @property
    def trusted(self) -> bool:
        return not self.reasons

    @property
    def level(self) -> float:
        return float(self.settings.level)

    @property
    def shape(self) -> tuple[int, ...]:
        """The number of chains, and of draws in each."""
        return self.law.shape

    @property
    def resolution(self) -> float:
        """The smallest two-sided p-value that the draws of every parameter can resolve."""
        return p_values.resolution(self.least_ess, self.law.size)

    @property
    def statistics(self) -> dict[str, float]:
        """Those of `r_squared`, `adjusted_r_squared`, `log_likelihood`, `aic` and `bic` that have a meaning."""
        found = dict(self.required().statistics)
        if "aic" in found:
            rows = (self.provenance.observations or self.provenance.rows_used) - (
                0 if self.imputed is None else len(self.imputed)
            )
            found["bic"] = found["aic"] + (math.log(rows) - 2) * (found["aic"] / 2 + found["log_likelihood"])
        return found

    @property
    def settings(self) -> FitSettings:
        return FitSettings.of(self.config)

    @property
    def found(self) -> Findings:
        """The findings, or none at all for a run that was saved without them."""
        return self.findings or Findings()

    @cached_property
    def encoder(self) -> Encoder:
        return Encoder.from_json(self.encoding)

    @cached_property
    def values(self) -> dict[str, np.ndarray]:
        return {name: quantity.draws for name, quantity in self.law.quantities.items()}

    @cached_property
    def description(self) -> pd.DataFrame:
        """The summary, with the bulk and tail effective sizes apart."""
        return self.describe(self.values, self.level)

    @cached_property
    def ratio_table(self) -> pd.DataFrame:
        return tables.ratios(self.law, self.found, self.level)

    @cached_property
    def least_ess(self) -> float:
        return float(self.description["ess"].iloc[: len(self.parameters)].min())

    def required(self) -> Findings:
        if self.findings is None:
            needed = "its rows.parquet" + " and efi.load(folder, model=YourModel())" * self.settings.own_model
            raise InputError(f"This run was saved by an earlier release, so the answer needs {needed}. Or fit again.")
        return self.findings

    def describe(self, draws: Mapping[str, np.ndarray], level: float) -> pd.DataFrame:
        return quantities.describe(draws, level, diverged=not self.law.usable)
