"""The state in which the chains begin."""

import torch
from torch import Tensor

from efi_lightning.chains.streams import Streams
from efi_lightning.core.problem import Problem
from efi_lightning.inverse.network import InverseNetworks, Network
from efi_lightning.inverse.own import OwnNetwork, OwnNetworks
from efi_lightning.samplers.base import Sampler

MANY_DRAWS = 10_000  # effective ones. A run for fewer is over in seconds either way
DRAWS_A_CHAIN = 100  # effective ones, which R-hat needs to come down to 1.01
MOST_VALUES = 2**17  # of Z. By then an iteration's calls cost little beside its arithmetic


def chains_for(problem: Problem, ess: float) -> int:
    """The problem's own number of chains, or for a long run more of them, which share each call's fixed cost."""
    if ess < MANY_DRAWS or problem.weight_step:
        return problem.chains
    values = max(problem.rows * problem.channels, problem.size**2 // 16)
    return max(problem.chains, int(min(ess // DRAWS_A_CHAIN, MOST_VALUES // values)))


def first_buffers(
    problem: Problem, sampler: Sampler, chains: int, lam: float | None, step: float, streams: Streams
) -> dict[str, Tensor]:
    """The module's buffers. Z fits the pilot at `lam`, or with None is standard normal, as in the paper."""
    generator = streams.for_first_noise()
    if lam is None:
        shape = (problem.tables, chains, problem.channels * problem.local_rows)
        latent = torch.randn(shape, generator=generator).to(problem.dtype)
    else:
        latent = problem.initial_latent(chains, lam, generator)
    return {
        "latent": latent,
        "force": torch.zeros_like(latent),
        "memory": sampler.initial_memory(torch.randn(latent.shape, generator=generator).to(latent)),
        "estimate": torch.zeros(problem.tables, chains, problem.size, dtype=latent.dtype),
        "step_size": torch.full((problem.tables, 1, 1), step, dtype=latent.dtype),
        "step_ceiling": torch.full((problem.tables,), step, dtype=torch.float64),
        "divergences": torch.zeros(problem.tables, dtype=torch.int64),
        "energies": torch.zeros(2),
    }


def first_networks(
    problem: Problem, inverse: Network | OwnNetwork, latent: Tensor, stiffness: float | None, streams: Streams
) -> InverseNetworks | OwnNetworks:
    """A network for each chain. `stiffness` is λη, or None for the paper's first weights."""
    batch, inputs = (problem.tables, latent.shape[1]), problem.features.shape[1] + problem.channels
    networks: InverseNetworks | OwnNetworks
    if isinstance(inverse, OwnNetwork):
        with streams.lent_for_first_weights():
            networks = OwnNetworks(inverse, batch, inputs, problem.size, latent.dtype)
    else:
        networks = InverseNetworks(inverse, batch, inputs, problem.size, latent.dtype)
    # While the network's output depends on z, the η term pushes on Z. It starts with about thermal energy.
    small = None if stiffness is None else 0.5 / (stiffness * problem.rows * problem.size) ** 0.5
    networks.initialise(streams.for_first_weights(), small)
    return networks
