"""The work of one fit: first everything that can refuse the input, then the sampling."""

from collections.abc import Iterable
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from efi_lightning.chains.start import MANY_DRAWS
from efi_lightning.checkpoints import state_file
from efi_lightning.checks.against_exact import score
from efi_lightning.checks.inference import infer, may_fall_back
from efi_lightning.config.parts import ENGINE, is_own
from efi_lightning.config.settings import Sampling, Settings
from efi_lightning.core import threads
from efi_lightning.core.errors import NoDensity
from efi_lightning.core.notices import say
from efi_lightning.core.outcome import Outcome
from efi_lightning.core.problem import ExactOnly
from efi_lightning.core.progress import stage
from efi_lightning.core.signals import SignalWatch
from efi_lightning.inputs import model_choice
from efi_lightning.inputs.table import prepare_input
from efi_lightning.models.base import Model
from efi_lightning.models.forms import adapted
from efi_lightning.results.fit import Fit
from efi_lightning.results.hypotheses import check_tests
from efi_lightning.results.means import check_means
from efi_lightning.runs.devices import refuse_missing
from efi_lightning.runs.folder import CHECKPOINT
from efi_lightning.runs.ranks import entry
from efi_lightning.runs.stamp import make_stamp, refuse_other_run
from efi_lightning.tracking.tracker import Tracker

if TYPE_CHECKING:
    from efi_lightning.runs.learning import Learning
    from efi_lightning.runs.plugged import Plugged


class Fitting:
    """Making one checks the settings, the table, the model and any checkpoint, and writes nothing.

    Outside the Trainer there is no state worth saving: the pilot and the exact method follow from the data and the
    seed, and a resumed run does them again. So a signal stops them at once.

    Args:
        source: The table, in place of the question's `data`.
        reopens: Whether the run has finished and is only asked for new results, so that it needs no device.
    """

    def __init__(
        self,
        settings: Settings,
        source: Any,
        model: Model | None,
        folder: Path | None,
        watch: SignalWatch,
        reopens: bool = False,
    ) -> None:
        self.settings, self._watch = settings, watch
        self._path = None if folder is None else folder / CHECKPOINT
        self._told: set[str] = set()
        self._reopens = reopens
        self._plugged: Plugged | None = None
        self._engines: Outcome | None = None  # the engine's own draws, once it has run
        self._learning: Learning | None = None
        self.tracker = Tracker(settings.logging, folder, settings.config)
        question = settings.question
        with watch.immediate(), threads.ours_to_choose():
            if not reopens:
                refuse_missing(settings.placement)
                if settings.sampling.method != "exact":
                    entry.current(settings.placement)
            self._engine = settings.engine()
            if settings.additions:
                from efi_lightning.runs import plugged

                self._plugged = plugged.Plugged.of(settings.additions, folder, self.tracker)
            fixed = settings.sampling.iterations or self._engine.chains or not self._engine.precondition
            self._goal = 0 if fixed else settings.sampling.ess
            self.model = model or model_choice.from_config(settings.model)
            with stage("Reading the table"):
                self.prepared = prepare_input(question, source, self.model)
            self._stamp = make_stamp(settings.config, self.prepared.data_hash)
            self._state: dict[str, Any] = {state_file.STAMP: self._stamp}
            self._continues = self._check_checkpoint(reopens)
            self._cells = sum(equation.x.numel() for equation in self.prepared.design)
            try:
                self._learn() if settings.sampling.method == "simulation" else self._prepare()
            except NoDensity as cause:
                if settings.sampling.method != "auto":
                    raise
                self._learn(cause)

    def _adapt(self) -> None:
        reporting, self._adapted = self.settings.reporting, adapted(self.model, self.prepared.design)
        check_tests(reporting.test, reporting.derive, self._adapted.names(self.prepared.design))
        check_means(reporting.means, self.prepared)

    def _learn(self, cause: NoDensity | None = None) -> None:
        with stage("Loading"):
            from efi_lightning.runs import learning

        with stage("Trying the simulator"):
            self._learning = learning.Learning(self.settings, self.model, self.prepared, cause)
        self.model = self._learning.model
        self._adapt()

    def _prepare(self) -> None:
        settings, question = self.settings, self.settings.question
        self._adapt()
        with threads.sized(self._cells), self.prepared.explaining():
            self.problem = self._adapted.prepare(self.prepared.design, question.start, question.bounds)
        if self._continues and not isinstance(self.problem, ExactOnly):
            self.problem.prefers_exact = None  # An earlier release may have chosen the engine.
        elif not settings.tunes_engine:
            self.problem.prefers_exact = self.problem.prefers_exact or self.problem.exact_is_quicker

    def refuse_other_data(self, data_hash: str) -> None:
        state_file.refuse_changed_data(data_hash, self.prepared.data_hash)

    def tell(self, notices: Iterable[str]) -> None:
        """Show the notices that have not been shown yet."""
        for notice in notices:
            if not self.settings.quiet and notice not in self._told:
                self._told.add(notice)
                say(notice)

    def sample(self, command: str | None, extends: bool = False, scored: bool = False) -> Fit:
        """`scored` adds the errors against the exact law to the fit's details."""
        self.tell([*self.prepared.notices, *self._adapted.notices(self.prepared.design)])
        if self.settings.sampling.method == "exact":
            self.tell(["Sampling by the exact method."])
        with self._watch.immediate(), threads.ours_to_choose(), threads.sized(self._cells):
            if self._learning is None:
                outcome = infer(self.problem, self.settings.sampling, self._run_efi)
                outcome.notices += self._unused()
            else:
                self.tell(self._learning.notices)
                outcome, self._state = self._learning.run(self._watch, self.tracker, self._path, self._stamp)
            compiled = self._engine.compile is None and outcome.details.get("compiled")
            if extends and (compiled or (outcome.method == "efi" and self._goal >= MANY_DRAWS)):
                command = None  # A run of this length from the start would have compiled sooner, or had more chains.
            with stage("Working out the results"):
                fit = Fit.from_outcome(outcome, self.prepared, self.model, self.settings.config, command)
            if scored and self._learning is None:
                with stage("Scoring the draws"):
                    errors = score(self.problem, self.settings.sampling, outcome, self._engines, fit.level)
                fit.details["against_exact"] = errors
        fit.checkpoint = self._state
        if self._path is not None and not self._path.exists():
            state_file.write(self._state, self._path)
        self.tell(fit.notices)
        return fit

    def _unused(self) -> list[str]:
        """A notice of the user's own parts that had no part in these draws."""
        own = [group for group, part in vars(self._engine).items() if group in ENGINE and is_own(part)]
        if self._engines is None:
            own += ["callbacks and Trainer arguments"] * bool(self._plugged)
            cause = "the EFI engine did not run"
        else:
            own = [group for group in own if self.problem.weight_step and group in ("inverse", "prior", "energy")]
            cause = "a model with a network has no inverse network"
        return [f"Your own {', '.join(own)} had no effect, because {cause}."] if own else []

    def _check_checkpoint(self, reopens: bool) -> bool:
        """Whether the folder holds chains to continue. Refuses a checkpoint that is not this run's."""
        if self._path is None or not self._path.exists():
            return False
        saved = state_file.read(self._path)
        refuse_other_run(saved[state_file.STAMP], self._stamp, anywhere=reopens)
        state_file.attach_draws(saved, self._path)
        if "state_dict" in saved:  # The goal may have been another when the chains were counted.
            self._engine = replace(self._engine, chains=saved["state_dict"]["latent"].shape[1])
        return "state_dict" in saved

    def _run_efi(self, sampling: Sampling | None = None) -> list[Outcome]:
        settings = self.settings
        sampling = sampling or settings.sampling
        with self._watch.immediate(False):
            with stage("Loading"):  # Only this path needs Lightning, which takes seconds to import.
                from efi_lightning.runs.training import Deciders, Training

            self._watch.stop_if_received()
            deciders = Deciders(sampling, may_fall_back(self.problem, sampling))
            deciders.show(settings.quiet, self.tracker, settings.reporting.level)
            training = Training(self.problem, self._engine, settings.placement, self._path, self._continues, self._goal)
            training.plugged, training.config, training.reopens = self._plugged, settings.config, self._reopens
            outcomes, self._state = training.run(deciders, self.prepared, self._stamp, self._watch)
        self._engines = outcomes[0]
        return outcomes
