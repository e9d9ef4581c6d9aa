"""The EFI engine on many tables at once, which are the leading dimension of every tensor."""

from collections import defaultdict
from collections.abc import Sequence

import numpy as np
from lightning import Callback

from efi_lightning.callbacks.convergence import Convergence
from efi_lightning.callbacks.draws import DrawCollector
from efi_lightning.checks import inference
from efi_lightning.config.files import Config
from efi_lightning.config.settings import Sampling
from efi_lightning.core.design import Design
from efi_lightning.core.errors import InputError
from efi_lightning.core.problem import Problem, Unsolvable
from efi_lightning.datamodule import Ticks
from efi_lightning.models.base import Model
from efi_lightning.module import EFIModule
from efi_lightning.runs.training import make_trainer, quiet_lightning
from efi_lightning.studies.answers import Answer, Case

CACHED_VALUES = 2**17  # of Z: a larger batch is no quicker for each table
MOST_VALUES = 2**23  # in one copy of the tables, Jacobians, weights and activations
MOST_TABLES = 100  # a kill loses one batch


def pilot(model: Model, design: Design, config: Config) -> Problem | InputError:
    """A table's problem, or why the model refuses it. A simulated table may be degenerate by chance."""
    try:
        return model.prepare(design, config["start"])
    except InputError as refusal:
        return refusal


def solvable(problem: Problem | InputError) -> bool:
    return not isinstance(problem, InputError | Unsolvable)


def engine_config(config: Config) -> Config:
    return config | {"chains": config["chains"] or config["replicate_chains"]}


def batch_size(problem: Problem, config: Config) -> int:
    """How many tables like this one to sample at once. It also refuses settings that the engine cannot take."""
    module = EFIModule.from_config(problem, engine_config(config))
    latent = module.latent.numel()
    every_row = not config["precondition"] or config["energy"]["per_row"]
    activations = latent * sum(config["inverse"]["widths"]) * every_row
    held = sum(tensor.numel() for tensor in (*problem.buffers(), *module.parameters()))
    values = held + latent * problem.size + activations
    return config["batch"] or max(1, min(MOST_TABLES, CACHED_VALUES // latent, MOST_VALUES // values))


def run_efi(cases: Sequence[Case], callbacks: Sequence[Callback] = ()) -> None:
    """Set each case's `efi`. There is no fall-back to the exact method: a run that is not trusted stays so."""
    alike: dict[tuple, list[tuple[Case, Problem]]] = defaultdict(list)
    for case in cases:
        problem = case.problem
        if isinstance(problem, InputError):
            case.efi = Answer(reasons=[str(problem)])
        elif isinstance(problem, Unsolvable):
            case.efi = Answer(reasons=problem.doubts)
        else:
            alike[tuple(buffer.shape for buffer in problem.buffers())].append((case, problem))
    for group in alike.values():
        config = engine_config(group[0][0].seeded())
        module = EFIModule.from_config(Problem.stack([problem for _, problem in group]), config)
        collector = DrawCollector()
        convergence = Convergence(collector, config["ess"], config["iterations"], config["max_iterations"])
        with quiet_lightning():
            make_trainer(config, [collector, convergence, *callbacks]).fit(module, Ticks())
        for (case, problem), outcome in zip(group, convergence.outcomes(module), strict=True):
            with np.errstate(all="ignore"):
                inference.check_bias(problem, outcome, Sampling.of(case.seeded()))
                case.efi = Answer.of(inference.finish(problem, outcome))
