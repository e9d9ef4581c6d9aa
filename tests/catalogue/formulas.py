import numpy as np
import pandas as pd

from tests.catalogue import Example


def doses(rng):
    dose = np.repeat([0, 0.1, 0.3, 1, 3, 10], 5)
    return pd.DataFrame({"dose": dose, "y": 100 / (1 + dose**1.3) + 3 * rng.normal(size=30)})


def visits(rng):
    """No row is both south and sand, and the subset leaves out the west."""
    cells = [("north", "clay"), ("north", "sand"), ("north", "loam"), ("south", "clay"), ("south", "loam")]
    table = pd.DataFrame([*cells, ("west", "clay")] * 8, columns=["site", "soil"])
    days = rng.permutation(48)
    table["day"] = pd.Timestamp("2024-01-01") + pd.to_timedelta(days, "D")
    return table.assign(y=0.1 * days + (table["site"] == "south") + rng.normal(size=48))


EXAMPLES = [
    Example("zero dose", "y ~ top/(1 + exp(b*log(dose/e)))", doses, {"model": "nonlinear"}),
    Example("empty cell", "y ~ day + site*soil", visits, {"subset": "site != 'west'"}),
]
