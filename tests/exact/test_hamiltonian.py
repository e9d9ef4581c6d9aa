import numpy as np
import pandas as pd
import pytest
import torch

import efi_lightning as efi
from efi_lightning.core.diagnostics import diagnose
from efi_lightning.exact.hamiltonian import HamiltonianSampler
from tests.references import cases
from tests.references.compare import assert_agrees, errors, limits
from tests.references.engine import problem_of


def test_it_agrees_with_quadrature():
    case = cases.robust(np.random.default_rng(0))
    density = problem_of(case).density
    points = torch.as_tensor(np.random.default_rng(0).normal(size=(3, len(density.covariance)))).requires_grad_()
    torch.testing.assert_close(
        density.gradient(points.detach()), torch.autograd.grad(density.log_prob(points).sum(), points)[0]
    )
    draws = HamiltonianSampler(density, np.random.default_rng(0)).run(300).numpy()
    error = 3.5 / np.sqrt(diagnose(np.moveaxis(draws, -1, 0)).ess_tail)
    width, centre = errors(limits(draws), case.reference())
    assert error.max() < 0.08 and (np.abs(width) < 0.01 + error).all() and (np.abs(centre) < 1.3 * error).all()


@pytest.mark.filterwarnings("ignore")
def test_it_serves_a_robust_fit_of_many_levels():
    """With a million degrees of freedom the errors are normal, so the t intervals are the answer."""
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"g": [f"g{level:02}" for level in range(45)] * 5, "y": rng.normal(size=225)})
    fit = efi.fit("y ~ 0 + g", table, model={"name": "robust", "df": 1e6}, method="exact", ess=4000, quiet=True)
    assert fit.details["sampler"] == "hamiltonian"
    assert_agrees(fit, cases.regression_limits(pd.get_dummies(table.g), table.y))
