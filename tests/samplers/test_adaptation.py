import pytest
import torch

from efi_lightning.samplers.adaptation import adapt_step


def next_step(directions, stiffness):
    """From forces whose variance is 1, but `stiffness` in one direction."""
    forces = torch.randn(1, 20, 13, directions, generator=torch.Generator().manual_seed(0))
    forces[..., 0] *= stiffness**0.5
    step = torch.tensor([0.25], dtype=torch.float64)
    return float(adapt_step(step, step, forces, torch.zeros(1, 20, dtype=torch.bool), 0.25)[0])


@pytest.mark.parametrize("directions", [5, 1000])
def test_only_a_stiff_direction_cuts_the_step(directions):
    assert next_step(directions, 1) == 0.25
    assert next_step(directions, 50) < 0.15
