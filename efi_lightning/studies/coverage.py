"""A coverage study: simulate each replicate, let every method answer, and score the answers."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from lightning import Callback

from efi_lightning.config.settings import Replication, Settings
from efi_lightning.core.errors import InputError
from efi_lightning.core.problem import Problem
from efi_lightning.models.base import Model
from efi_lightning.models.forms import adapted
from efi_lightning.results.quantities import derived_draws
from efi_lightning.simulation.tables import Simulation
from efi_lightning.studies import batches
from efi_lightning.studies.answers import RECORD_COLUMNS, Answer, Case, score
from efi_lightning.studies.baselines import choice, fiducial
from efi_lightning.studies.tally import CoverageTables
from efi_lightning.tables.table import Source

TRIAL_TABLES = 20  # when the model refuses so many in a row, it is the request that is wrong and not the luck


class CoverageTask:
    """Making one refuses whatever can be refused, and samples nothing.

    Attributes:
        count: The number of replicates.
        size: The number in a batch.
        identity: What a resumed study must share with the one that it continues, beyond the config.
    """

    unit = "replicate"

    def __init__(self, settings: Settings, replication: Replication, source: Source | None, model: Model) -> None:
        self.question, self.sampling, self.reporting = settings.question, settings.sampling, settings.reporting
        self.simulation = simulation = Simulation(self.question, source, model)
        model = adapted(model, simulation.first.design)
        self.model, self.count = model, replication.replicates
        self.batches = batches.Batches.of(settings, replication)
        self.truth = true_quantities(simulation.truth, settings)
        if not set(model.names(simulation.first.design)) & set(self.truth):
            raise InputError("The fitted model shares no parameter with simulate.model, so nothing can be covered.")
        method, problem = self.sampling.method, self._first_problem()
        exact = problem is None or fiducial.offers_exact(problem)
        bounded = bool(self.question.bounds)
        available = choice.suitable(model, simulation.first.design, simulation.recipe, method, exact, bounded)
        names, notices = choice.choose(available, replication.baselines, method)
        self.baselines = {name: available[name] for name in names}
        self.methods = ["efi"] * (method != "exact") + names
        self.notices = [*simulation.first.notices, *model.notices(simulation.first.design), *notices]
        self.identity: dict[str, Any] = {"data": simulation.first.data_hash, "truth": self.truth}
        self.rows = simulation.first.rows_used
        engine = problem is not None and self.batches.takes(problem)
        self.size = self.batches.size(problem) if problem and engine else replication.batch or TRIAL_TABLES

    def _first_problem(self) -> Problem | None:
        """The first problem that has an answer, if one of the first replicates does."""
        refusals = []
        for replicate in range(TRIAL_TABLES):
            if batches.solvable(problem := self._case(replicate).problem):
                return problem
            if isinstance(problem, InputError):
                refusals.append(problem)
        if len(refusals) == TRIAL_TABLES:
            raise refusals[0]
        return None

    def _case(self, replicate: int) -> Case:
        shared = self.sampling, self.reporting.level, self.truth
        rng = np.random.default_rng([self.sampling.seed, 3, replicate])
        try:
            design = self.simulation.design(replicate)
        except InputError as refusal:
            return Case(self.model, (), refusal, *shared, rng)
        return Case(self.model, design, batches.pilot(self.model, design, self.question), *shared, rng)

    def run(self, replicates: range, device: int, callbacks: Sequence[Callback]) -> pd.DataFrame:
        """The records of one batch."""
        cases = [self._case(replicate) for replicate in replicates]
        if "efi" in self.methods:
            self.batches.answer(cases, device, callbacks)
        records = [
            {"replicate": replicate, "method": method, **record}
            for replicate, case in zip(replicates, cases, strict=True)
            for method in self.methods
            for record in score(self._answer(method, case), self.truth, self.reporting.derive, self.reporting.level)
        ]
        return pd.DataFrame(records, columns=RECORD_COLUMNS)

    def _answer(self, method: str, case: Case) -> Answer:
        if method == "efi":
            tests = self.model.tests(case.design, case.efi.draws) if case.efi.draws else {}
            case.efi.rejects = {name: p_value < case.alpha for name, p_value in tests.items()}
            return case.efi
        if not case.design:
            return Answer(reasons=[str(case.problem)])
        try:
            return self.baselines[method](case)
        except (InputError, np.linalg.LinAlgError) as error:
            return Answer(reasons=[str(error)])

    def tables(self) -> CoverageTables:
        return CoverageTables(self.methods, self.truth)


def true_quantities(truth: dict[str, float], settings: Settings) -> dict[str, float]:
    """The true values with those of the derived quantities. Refuses any that no interval could hold."""
    derived = derived_draws(settings.reporting.derive, {name: np.full((1, 1), value) for name, value in truth.items()})
    truth = truth | {name: float(value.item()) for name, value in derived.items()}
    if undefined := [name for name, value in truth.items() if not np.isfinite(value)]:
        raise InputError(f"derive: '{undefined[0]}' is not a finite number at the true values.")
    for name, (low, high) in (settings.question.bounds or {}).items():
        if name in truth and not (-np.inf if low is None else low) <= truth[name] <= (np.inf if high is None else high):
            raise InputError(
                f"The true value of '{name}', {truth[name]:g}, lies outside its bounds, so no interval could hold it."
            )
    return truth
