"""The samplers to try on a density, from the cheapest to the dearest."""

from collections.abc import Iterator

import numpy as np

from efi_lightning.core.density import Chains, Density
from efi_lightning.core.progress import note
from efi_lightning.exact.hamiltonian import HamiltonianSampler
from efi_lightning.exact.independence import IndependenceSampler
from efi_lightning.exact.ridge import RidgeSampler
from efi_lightning.exact.straightened import Straightened
from efi_lightning.exact.surface import TangentChart

MANY_PARAMETERS = 40  # below this, independent proposals are cheaper than Hamiltonian steps
SOME_PARAMETERS = 20  # and below this, so is a mixture of them where one law has failed
LEAST_STEP = 0.15  # a Hamiltonian sampler that needs shorter steps has the wrong covariance

Rungs = Iterator[tuple[str, Chains]]


def ladder(density: Density, rng: np.random.Generator) -> Rungs:
    """Named samplers, each of which is made only once those before it have proved not to be `suitable`."""
    if type(density).samplers is not Density.samplers:
        yield from density.samplers(rng)
        return
    if density.smooth and len(density.covariance) >= MANY_PARAMETERS:
        straight = Straightened(density) if density.whitened else density
        yield from _plain_steps(straight, rng)
        yield "hamiltonian", HamiltonianSampler(straight, rng, adapts=True)
        return
    sampler = None
    for form in density.forms(rng):
        note("trying the independence sampler")
        yield "independence", (sampler := IndependenceSampler(form, rng))
        if form is density:
            if len(density.covariance) >= SOME_PARAMETERS and density.steerable:
                yield from _plain_steps(density, rng)
            sampler.widen()
            yield "independence", sampler
    if type(density).embed is not Density.embed:
        yield from _along_the_surface(density, rng)
    elif (whole := density.differentiable()) is not None:
        note("warming up")
        yield "hamiltonian", HamiltonianSampler(whole, rng, adapts=True)
    else:
        sampler = sampler or IndependenceSampler(density, rng)
        sampler.insist()
        yield "independence", sampler


def _plain_steps(density: Density, rng: np.random.Generator) -> Rungs:
    note("trying the hamiltonian sampler")
    if (paths := HamiltonianSampler(density, rng)).step > LEAST_STEP:
        yield "hamiltonian", paths


def _along_the_surface(density: Density, rng: np.random.Generator) -> Rungs:
    note("trying the tangent sampler")
    yield "tangent", (sampler := IndependenceSampler(density, rng, TangentChart(density)))
    sampler.widen()
    yield "tangent", sampler
    note("warming up")
    yield "ridge", RidgeSampler(density, rng)
