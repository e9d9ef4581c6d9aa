"""A coverage study: simulate each replicate, let every method answer, and score the answers."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from lightning import Callback

from efi_lightning.config.files import Config
from efi_lightning.config.settings import Question
from efi_lightning.core.errors import InputError
from efi_lightning.core.problem import Problem
from efi_lightning.models.base import Model
from efi_lightning.models.forms import adapted
from efi_lightning.results.quantities import derived_draws
from efi_lightning.simulation.tables import Simulation
from efi_lightning.studies import batches
from efi_lightning.studies.answers import RECORD_COLUMNS, Answer, Case, score
from efi_lightning.studies.baselines import choice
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

    def __init__(self, config: Config, source: Source | None, model: Model) -> None:
        self.simulation = simulation = Simulation(Question.of(config), source, model)
        self.config: Config = config | {"simulate": {"truth": simulation.truth}}
        model = adapted(model, simulation.first.design)
        self.model, self.count = model, config["replicates"]
        points = {name: np.full((1, 1), value) for name, value in simulation.truth.items()}
        derived = derived_draws(config["derive"], points)
        self.truth = simulation.truth | {name: float(value.item()) for name, value in derived.items()}
        if undefined := [name for name, value in self.truth.items() if not np.isfinite(value)]:
            raise InputError(f"derive: '{undefined[0]}' is not a finite number at the true values.")
        if not set(model.names(simulation.first.design)) & set(self.truth):
            raise InputError("The fitted model shares no parameter with simulate.model, so nothing can be covered.")
        available = choice.suitable(model, simulation.recipe, config)
        names, notices = choice.choose(available, config)
        self.baselines = {name: available[name] for name in names}
        self.methods = ["efi"] * (config["method"] != "exact") + names
        self.notices = [*simulation.first.notices, *model.notices(simulation.first.design), *notices]
        self.identity: dict[str, Any] = {"data": simulation.first.data_hash, "truth": self.truth}
        self.rows = simulation.first.rows_used
        self.size = self._batch_size()

    def _batch_size(self) -> int:
        problems = []
        for replicate in range(TRIAL_TABLES):
            problems.append(problem := self._case(replicate).problem)
            if isinstance(problem, Problem) and batches.solvable(problem):
                return batches.batch_size(problem, self.config)
        if all(isinstance(problem, InputError) for problem in problems):
            raise InputError(str(problems[0]))
        return self.config["batch"] or TRIAL_TABLES

    def _case(self, replicate: int) -> Case:
        rng = np.random.default_rng([self.config["seed"], 3, replicate])
        try:
            design = self.simulation.design(replicate)
        except InputError as refusal:
            return Case(self.config, self.model, (), refusal, rng)
        return Case(self.config, self.model, design, batches.pilot(self.model, design, self.config), rng)

    def run(self, replicates: range, callbacks: Sequence[Callback]) -> pd.DataFrame:
        """The records of one batch."""
        cases = [self._case(replicate) for replicate in replicates]
        if "efi" in self.methods:
            batches.run_efi(cases, callbacks)
        records = [
            {"replicate": replicate, "method": method, **record}
            for replicate, case in zip(replicates, cases, strict=True)
            for method in self.methods
            for record in score(self._answer(method, case), self.truth, self.config["derive"], self.config["level"])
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
