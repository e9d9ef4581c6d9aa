"""Every form of the elimination against the dense normal equations."""

import numpy as np
import pytest
import torch

from efi_lightning.core.design import Grouping
from efi_lightning.inference.latent import blocks
from efi_lightning.inference.latent.elimination import Elimination, FrozenElimination, SparseElimination
from efi_lightning.inference.latent.products import Products
from efi_lightning.inference.predictors.layout import Layout

ROWS = 90


@pytest.fixture(scope="module")
def system():
    """Three correlated effects of one grouping, crossed with two of another and one of a third."""
    rng = np.random.default_rng(0)
    x = torch.from_numpy(np.c_[np.ones(ROWS), rng.normal(size=(ROWS, 3))])
    terms = [
        Grouping(
            name, ("",) * groups, torch.from_numpy(rng.permutation(ROWS) % groups), tuple("abc"[:size]), x[:, :size]
        )
        for name, groups, size in (("g", 5, 2), ("h", 9, 3), ("k", 4, 1))
    ]
    layout = Layout(terms)
    products = Products(layout, [effect.x for effect in layout.effects], x[:, [0, 1, 3]])
    return layout, products, x, torch.from_numpy(rng.normal(size=(2, len(layout.names))) / 2)


@pytest.mark.parametrize("form", ["batched", "dense", "sparse", "frozen"])
def test_a_draw_has_the_density_that_the_normal_equations_give_it(system, form):
    layout, products, x, points = system
    elimination = Elimination(products) if form == "batched" else SparseElimination(products)
    elimination.crossing = form != "sparse"
    if form == "frozen":
        elimination = FrozenElimination(elimination, layout.spread(points[1:], products.units))
    spread = layout.spread(points[:1], products.units)
    root, outer = elimination.solve(spread)
    noise = torch.randn(1, elimination.size + 27, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
    first, *others = noise.split([elimination.size, 9, 9, 9], dim=-1)
    values = outer.draw(first)
    lead = blocks.backward(root, [*map(torch.add, elimination.lead_scores(root, values), others)])
    effects, coefficients = elimination.arrange(lead, values)

    columns = [effect.x[:, None] * torch.eye(effect.groups)[effect.index] for effect in layout.effects]
    design, unknowns = torch.cat([*columns, x[:, :2]], dim=1), torch.cat([*effects, coefficients], dim=1)[0]
    scales, pairs, penalties = iter(spread.scales), iter(layout.correlations_of(spread.roots)), []
    for term in layout.terms:
        matrix = torch.eye(len(term.names), dtype=torch.float64)
        for a, b in torch.tril_indices(*matrix.shape, -1).T:
            matrix[a, b] = matrix[b, a] = next(pairs)
        sds = torch.cat([next(scales)[0] for _ in term.names])
        penalties.append(torch.kron((matrix * sds * sds[:, None]).inverse().contiguous(), torch.eye(len(term.levels))))
    penalty = torch.block_diag(*penalties, torch.zeros(2, 2))
    squares = (x[:, 3] - design @ unknowns).square().sum() + unknowns @ penalty @ unknowns
    excess = 0 if outer.excess is None else outer.excess(first, values)
    assert float(outer.squares + noise.square().sum() + excess) == pytest.approx(float(squares))
    if form != "frozen":
        expected = (torch.logdet(design.T @ design + penalty) - torch.logdet(penalty[:-2, :-2])) / 2
        assert float(elimination.log_root(spread, root, outer)) == pytest.approx(float(expected))


def test_the_weight_on_correlations_is_flat(system):
    """The weight must be the Jacobian of the map from coordinates to correlations."""
    layout, _, _, points = system
    own = points[:, len(layout.effects) :]

    def reported(point):
        return torch.cat(layout.correlations_of(layout.roots(point[None])[0]), dim=1)[0]

    slopes = torch.stack([torch.autograd.functional.jacobian(reported, point).logdet() for point in own])
    assert float(layout.roots(own)[1].diff()) == pytest.approx(float(slopes.diff()))
