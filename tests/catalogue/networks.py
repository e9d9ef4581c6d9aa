from torch import nn

from tests.catalogue import Example
from tests.references import flexible

# Narrow networks on few rows, since many tests loop over these.
SMALL = "net(x1, x2, width=2)"
OWN = nn.Sequential(nn.Linear(2, 2), nn.Tanh(), nn.Linear(2, 1))


def example(name, formula, make, **settings):
    return Example(name, formula, lambda rng: flexible.observed(make(rng, rows=120)), settings, ("efi",))


EXAMPLES = [
    example("network_and_term", f"y ~ dose + {SMALL}", flexible.confounded),
    example("network_noise", f"y ~ {SMALL}; sigma ~ net(x1, width=2)", flexible.fanning),
    example("network_classes", f"y ~ {SMALL}", flexible.classes, model="logistic"),
    example("own_network", "y ~ net(x1, x2)", flexible.fanning, model=OWN),
    example("treatment", f"y ~ t + {SMALL}", flexible.treated, model="treatment"),
]
