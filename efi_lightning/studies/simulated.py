"""A coverage study by simulation: one inverse is learnt round the true values, and answers for every replicate."""

from collections.abc import Sequence
from dataclasses import replace

import pandas as pd
from lightning import Callback

from efi_lightning.config.settings import Replication, Settings
from efi_lightning.core.errors import InputError
from efi_lightning.core.signals import SignalWatch
from efi_lightning.models.base import Model
from efi_lightning.models.forms import adapted
from efi_lightning.runs.learning import Learning
from efi_lightning.simulation.tables import Simulation
from efi_lightning.simulators.generated import as_simulator
from efi_lightning.simulators.verdict import refitted
from efi_lightning.studies.answers import RECORD_COLUMNS, Answer, score
from efi_lightning.studies.coverage import true_quantities
from efi_lightning.studies.tally import CoverageTables
from efi_lightning.tables.table import Source
from efi_lightning.tracking.tracker import Tracker

_BATCH = 100
_OWN_TABLE = 10**8  # past any replicate
_NOTICE = (
    "The inverse is learnt once, from one more table at the true values, and each replicate is a refit with the same "
    "predictors."
)


class SimulatedTask:
    """It has the attributes of a `CoverageTask`. `cause` is that of `Learning`."""

    unit = "replicate"
    methods = ["efi"]

    def __init__(
        self,
        settings: Settings,
        replication: Replication,
        source: Source | None,
        model: Model,
        cause: InputError | None = None,
    ) -> None:
        if replication.baselines:
            raise InputError("A study by method=simulation has no baselines. Leave them out.")
        if settings.placement.ranks > 1:
            raise InputError("A study by method=simulation trains one inverse, on one device. Set trainer.devices=1.")
        simulation = Simulation(settings.question, source, as_simulator(model))
        if source is None:  # The inverse is for one design, so every replicate has the first one's predictors.
            simulation = Simulation(settings.question, simulation.first.frame, simulation.model)
        self.simulation = simulation
        self._settings, self.count, self.size = settings, replication.replicates, replication.batch or _BATCH
        self.truth = true_quantities(simulation.truth, settings)
        own = replace(simulation.first, design=simulation.design(_OWN_TABLE))
        self._learning = Learning(settings, model, own, cause)
        self._model = adapted(self._learning.model, simulation.first.design)
        self._reasons: list[str] | None = None
        self.notices = [*simulation.first.notices, *self._learning.notices, _NOTICE]
        self.identity = {"data": simulation.first.data_hash, "truth": self.truth}
        self.rows = simulation.first.rows_used

    def run(self, replicates: range, device: int, callbacks: Sequence[Callback]) -> pd.DataFrame:
        if self._reasons is None:  # It follows from the seed, so a resumed study learns the same one again.
            with SignalWatch() as watch, watch.immediate():
                outcome, _ = self._learning.run(watch, Tracker(None, None, {}))
            self._reasons, self._draws = outcome.details["inverse_reasons"], outcome.draws[..., 0].size
        reporting = self._settings.reporting
        records = [
            {"replicate": replicate, "method": "efi", **record}
            for replicate in replicates
            for record in score(self._answer(replicate), self.truth, reporting.derive, reporting.level)
        ]
        return pd.DataFrame(records, columns=RECORD_COLUMNS)

    def _answer(self, replicate: int) -> Answer:
        try:
            design = self.simulation.design(replicate)
            outcome = refitted(self._learning.learnt, self._model, design, self._draws, self._settings.sampling.seed)
        except InputError as refusal:
            return Answer(reasons=[str(refusal)])
        return Answer.of(replace(outcome, reasons=[*outcome.reasons, *(self._reasons or ())]))

    def tables(self) -> CoverageTables:
        return CoverageTables(self.methods, self.truth)
