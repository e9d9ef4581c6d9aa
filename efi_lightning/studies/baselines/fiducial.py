"""Fiducial draws from the known inverse, with no network and no latent sampling."""

from dataclasses import replace

from efi_lightning.checks import inference
from efi_lightning.config.components import build
from efi_lightning.config.files import keys_of
from efi_lightning.core.errors import InputError
from efi_lightning.core.problem import Problem, Unsolvable
from efi_lightning.studies.answers import Answer, Case

LEAST_ESS = 4000  # a baseline's widths should carry less Monte Carlo error than those that it judges


def offers_exact(problem: Problem) -> bool:
    return problem.density is not None and problem.density.exact


def exact(case: Case) -> Answer:
    """`method=exact`."""
    problem = case.problem
    if isinstance(problem, InputError):
        raise problem
    if isinstance(problem, Unsolvable):
        return Answer(reasons=problem.doubts)
    if not offers_exact(problem):
        return Answer(reasons=["The exact method cannot sample this table."])
    if case.efi.drawn_by == "exact":
        return replace(case.efi, rejects={})
    sampling = case.seeded(method="exact", iterations=None, ess=max(LEAST_ESS, case.sampling.ess))
    return Answer.of(inference.infer(problem, sampling, lambda *_: []))


def robust(case: Case) -> Answer:
    """`model=robust method=exact`. Its sigma is the scale of a Student-t law, and not a standard deviation."""
    model = build(keys_of("model/robust"), "model")
    return exact(replace(case, model=model, problem=model.prepare(case.design), efi=Answer()))
