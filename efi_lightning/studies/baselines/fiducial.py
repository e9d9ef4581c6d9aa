"""Fiducial draws from the known inverse, with no network and no latent sampling."""

from dataclasses import replace

from efi_lightning.checks import inference
from efi_lightning.config.components import build
from efi_lightning.config.files import keys_of
from efi_lightning.config.settings import Sampling
from efi_lightning.core.errors import InputError
from efi_lightning.core.problem import Unsolvable
from efi_lightning.studies.answers import Answer, Case

LEAST_ESS = 4000  # a baseline's widths should carry less Monte Carlo error than those that it judges


def exact(case: Case) -> Answer:
    """`method=exact`."""
    problem = case.problem
    if isinstance(problem, InputError):
        raise problem
    if isinstance(problem, Unsolvable):
        return Answer(reasons=problem.doubts)
    sampling = Sampling.of(case.seeded(iterations=None, ess=max(LEAST_ESS, case.config["ess"])))
    outcome = inference.run_exact(problem, sampling)
    return Answer.of(inference.finish(problem, outcome))


def robust(case: Case) -> Answer:
    """`model=robust method=exact`. Its sigma is the scale of a Student-t law, and not a standard deviation."""
    model = build(keys_of("model/robust"), "model")
    return exact(replace(case, model=model, problem=model.prepare(case.design)))
