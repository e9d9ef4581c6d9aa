import numpy as np
import pytest

import efi_lightning as efi
from efi_lightning.models.mediation import minimax_rejects
from tests.references import cases


@pytest.mark.parametrize("other", [None, 1e-9, 0.3])
def test_the_minimax_test_has_exact_size_on_every_null(other):
    """Under a null, one tail probability is uniform, whatever the other is."""
    grid = (np.arange(200) + 0.5) / 200
    rejections = [minimax_rejects(first, second, 0.05) for first in grid for second in ([other] if other else grid)]
    assert np.mean(rejections) == pytest.approx(0.05)


def test_the_minimax_test_finds_a_strong_effect():
    fit = cases.mediation(np.random.default_rng(0), rows=400).fit(method="exact", **{"model.minimax": True})
    assert fit.tests["minimax"] < 0.01


def test_an_interaction_with_the_treatment_is_refused():
    case = cases.mediation(np.random.default_rng(0))
    with pytest.raises(efi.InputError, match="t:m"):
        efi.fit("y ~ t * m; m ~ t", case.table, model="mediation")
