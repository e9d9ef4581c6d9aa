import numpy as np

from tests.catalogue import Example
from tests.references import cases


def from_case(make, **more):
    case = make(np.random.default_rng(0))
    return Example(make.__name__, case.formula, lambda rng: make(rng).table, case.settings, **more)


EXAMPLES = [from_case(make) for make in cases.CONTINUOUS]
