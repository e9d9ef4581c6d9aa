"""Whether hazards are proportional, by Grambsch and Therneau's score test, as in R's `cox.zph`."""

from dataclasses import replace

import numpy as np
import torch
from scipy import special

from efi_lightning.core.design import Equation
from efi_lightning.core.suggest import listing
from efi_lightning.inference.hazards.partial import Partial
from efi_lightning.inference.hazards.risk_sets import RiskSets
from efi_lightning.inference.kaplan_meier import kaplan_meier

CHANCE = 0.01  # of a false alarm, half for all terms together and half for the worst one
VISIBLE = 0.002  # χ² for each event: the log hazard ratio for one sd then drifts by 0.15 over the follow-up
FEWEST_EVENTS, MOST_ROWS, MOST_COLUMNS = 15, 20_000, 60
STEPS = 12
ALL_TERMS = ""


def proportionality(data: Equation) -> dict[str, tuple[float, int]]:
    """The χ² of a drift with time in each term's coefficients, and of ALL_TERMS, with their degrees of freedom.

    Groups are taken as strata, since hazards are then proportional only within them.
    """
    strata = np.zeros(len(data.x), int)
    for grouping in filter(None, [data.strata, *data.groups]):
        strata = np.unique(strata * len(grouping.levels) + grouping.index.numpy(), return_inverse=True)[1]
    sets = RiskSets.of(data, strata)
    if len(sets.events) < FEWEST_EVENTS:
        return {}
    partial = Partial(data.names, sets, data.x, torch.zeros_like(data.y[:, 0]) if data.offset is None else data.offset)
    free, root, _ = partial.start()
    best = partial.best_fit(free, root, STEPS, plateau=True).free
    entry = None if data.window is None else data.window[sets.order, 0].numpy()
    times, left = kaplan_meier(sets.stop, np.isin(np.arange(len(strata)), sets.events), entry)
    clock = torch.as_tensor(1 - np.r_[1.0, left][np.searchsorted(times, sets.stop[sets.events.numpy()])])
    clock, predictor = clock - clock.mean(), partial.predictor(best[None])
    (means, plain), (_, crossed), (_, own) = (sets.moments(predictor, partial.x, clock**power) for power in range(3))
    unit = data.x.std(0).clamp(min=1e-12)
    plain, crossed, own = (matrix[0] / unit / unit[:, None] for matrix in (plain, crossed, own))
    least = 1e-7 * len(clock)
    left_over = own - crossed @ torch.linalg.pinv(plain, atol=least, hermitian=True) @ crossed
    score, found = (partial.x[:, sets.events] - means[0]) @ clock / unit, {}
    for term, names in {**data.terms, ALL_TERMS: data.names}.items():
        places = [data.names.index(name) for name in names]
        values, vectors = torch.linalg.eigh(left_over[places][:, places])
        if (seen := values > least).any():
            found[term] = float(((score[places] @ vectors).square() / values)[seen].sum()), int(seen.sum())
    return found


def doubt_of_hazards(data: Equation, baseline: bool) -> list[str]:
    """For a model that reports hazard ratios. `baseline` says that it is Cox's."""
    if data.mean is not None or data.errors or len(data.names) > MOST_COLUMNS or not _right_censored(data):
        return []
    counts = np.ones(len(data.x), int) if data.frequencies is None else data.frequencies.long().numpy()
    places = np.sort(np.random.default_rng(0).choice(counts.sum(), min(MOST_ROWS, counts.sum()), replace=False))
    data = replace(data, frequencies=None).take(torch.as_tensor(np.searchsorted(counts.cumsum(), places, "right")))
    events = len(data.x) if data.limits is None else int(data.limits.high.isfinite().sum())
    tests = proportionality(data)
    chances = {term: float(special.chdtrc(freedom, value)) for term, (value, freedom) in tests.items()}
    if not tests or tests[ALL_TERMS][0] - tests[ALL_TERMS][1] < VISIBLE * events:
        return []
    whole, worst = chances.pop(ALL_TERMS), min(chances, key=chances.__getitem__)
    if min(whole, chances[worst] * len(chances)) >= CHANCE / min(2, len(chances)):
        return []
    terms = [term for term in sorted(chances, key=chances.__getitem__) if term == worst or chances[term] < 0.05]
    cure = "Try model.law=lognormal or model.law=loglogistic, whose hazards need not be proportional."
    if baseline:
        cure = "Put a category in strata(...), or try model=survival model.law=lognormal."
    return [
        f"The hazards are not proportional in {listing(terms, 5)} (p = {whole:.1g} for all terms together), "
        f"so a hazard ratio is only an average over this follow-up. {cure}"
    ]


def _right_censored(data: Equation) -> bool:
    if data.window is not None and data.window[:, 1].isfinite().any():
        return False
    return data.limits is None or bool(((data.limits.low == data.limits.high) | data.limits.high.isinf()).all())
