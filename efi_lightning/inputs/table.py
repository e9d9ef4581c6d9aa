"""The design that a fit runs on."""

from dataclasses import replace
from functools import partial

import pandas as pd

from efi_lightning.config.settings import Question
from efi_lightning.formulas.prepare import Prepared, prepare
from efi_lightning.models.base import Model


def prepare_input(question: Question, frame: pd.DataFrame | None, model: Model) -> Prepared:
    """A fit's table, or if it has none, the first replicate of its `simulate` block."""
    source = question.data if frame is None else frame
    prepared_from = partial(
        prepare,
        question.formula,
        reading=model.reading,
        weights=question.weights,
        frequencies=question.frequencies,
        subset=question.subset,
        fixed=question.fixed,
    )
    if question.simulate is None:
        assert source is not None
        return prepared_from(source, read_options=question.read)

    from efi_lightning.simulation.recipe import Recipe
    from efi_lightning.simulation.tables import Simulation, hide_labels, stream

    recipe = Recipe.of(question.simulate, question.seed)
    if source is None:
        prepared = prepared_from(Simulation(question, None, model).table(0))
        return replace(prepared, notices=[f"The table is simulated, with seed {recipe.seed}.", *prepared.notices])
    prepared = prepared_from(source, read_options=question.read)
    if not recipe.unlabelled:
        return prepared
    design = hide_labels(prepared.design, recipe.unlabelled, stream(recipe, 0), model)
    notice = f"Removed {recipe.unlabelled:.0%} of the labels at random (simulate.unlabelled)."
    return replace(prepared, design=design, notices=[*prepared.notices, notice])
