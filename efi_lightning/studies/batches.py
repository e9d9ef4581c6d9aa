"""The EFI engine on many tables at once, which are the leading dimension of every tensor."""

from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import TypeGuard

import numpy as np
from lightning import Callback

from efi_lightning.checks import inference
from efi_lightning.config.settings import Additions, Engine, Question, Replication, Sampling, Settings
from efi_lightning.core.design import Design
from efi_lightning.core.errors import InputError
from efi_lightning.core.outcome import Outcome
from efi_lightning.core.problem import ExactOnly, Problem, Unsolvable
from efi_lightning.models.base import Model
from efi_lightning.module import EFIModule
from efi_lightning.runs import training
from efi_lightning.runs.plugged import Plugged
from efi_lightning.studies.answers import Answer, Case

CACHED_VALUES = 2**17  # of Z: a larger batch is no quicker for each table
MOST_VALUES = 2**23  # in one copy of the tables, Jacobians, weights and activations
MOST_TABLES = 100  # a kill loses one batch


def pilot(model: Model, design: Design, question: Question) -> Problem | InputError:
    """A table's problem, or why the model refuses it. A simulated table may be degenerate by chance."""
    try:
        return model.prepare(design, question.start, question.bounds)
    except InputError as refusal:
        return refusal


def solvable(problem: Problem | InputError) -> TypeGuard[Problem]:
    return not isinstance(problem, InputError | Unsolvable)


@dataclass
class Batches:
    """Answers replicates as a fit would, but for the fall-back: a run of the engine that is not trusted stays so."""

    engine: Engine
    accelerator: str
    method: str
    chosen_size: int | None
    additions: Additions = field(default_factory=Additions)

    @classmethod
    def of(cls, settings: Settings, replication: Replication) -> "Batches":
        engine = settings.engine()
        engine = replace(engine, chains=engine.chains or replication.replicate_chains)
        if settings.additions:
            Plugged.of(settings.additions, None)  # Each batch makes its own, but a refusal should not wait for that.
        return cls(
            engine, settings.placement.accelerator, settings.sampling.method, replication.batch, settings.additions
        )

    def takes(self, problem: Problem | InputError) -> TypeGuard[Problem]:
        """Whether the engine is what samples this table."""
        if not solvable(problem) or isinstance(problem, ExactOnly):
            return False
        return not (self.method == "auto" and problem.prefers_exact)

    def size(self, problem: Problem) -> int:
        """How many tables like this one to sample at once. It also refuses settings that the engine cannot take."""
        module = EFIModule(problem, **vars(self.engine))
        latent = module.latent.numel()
        every_row = not self.engine.precondition or self.engine.energy.per_row
        activations = latent * module.networks.row_values * every_row
        held = sum(tensor.numel() for tensor in (*module.problem.buffers(), *module.parameters()))
        values = held + latent * problem.size + activations
        return self.chosen_size or max(1, min(MOST_TABLES, CACHED_VALUES // latent, MOST_VALUES // values))

    def answer(self, cases: Sequence[Case], device: int, callbacks: Sequence[Callback]) -> None:
        """Set each case's `efi`."""
        alike: dict[object, list[tuple[Case, Problem]]] = defaultdict(list)
        for case in cases:
            problem = case.problem
            if isinstance(problem, InputError):
                case.efi = Answer(reasons=[str(problem)])
            elif self.takes(problem) and not problem.bounds:
                tensors = problem.for_engine()
                alike[_kind(tensors)].append((case, tensors))
            else:  # Bounds decide how long to sample, table by table.
                case.efi = _judged(case, self.method, partial(self._run, [problem], device, callbacks))
        for group in alike.values():
            outcomes = self._run([problem for _, problem in group], device, callbacks, group[0][0].seeded())
            for (case, _), outcome in zip(group, outcomes, strict=True):
                case.efi = _judged(case, "efi", lambda *_, done=outcome: [done])

    def _run(
        self, problems: list[Problem], device: int, callbacks: Sequence[Callback], sampling: Sampling
    ) -> list[Outcome]:
        first = problems[0].for_engine()
        stacked = type(first).stack(problems) if len(problems) > 1 else first
        module = EFIModule(stacked, **vars(replace(self.engine, seed=sampling.seed)))
        deciders = training.Deciders(sampling)
        plugged = Plugged.of(self.additions, None) if self.additions else None
        training.run_chains(
            module, training.one_device(self.accelerator, device), deciders.callbacks, callbacks, plugged
        )
        return deciders.convergence.outcomes(module)


def _kind(problem: Problem) -> object:
    """What problems must share to be stacked."""
    if not problem.stackable:
        return id(problem)
    buffers = tuple(
        (name, buffer.shape, buffer.dtype) for name, buffer in problem.named_buffers(remove_duplicate=False)
    )
    return type(problem), problem.names, buffers


def _judged(case: Case, method: str, run_efi: Callable[..., list[Outcome]]) -> Answer:
    assert isinstance(case.problem, Problem)
    try:
        with np.errstate(all="ignore"):
            return Answer.of(inference.infer(case.problem, case.seeded(method=method), run_efi))
    except InputError as refusal:
        return Answer(reasons=[str(refusal)])
