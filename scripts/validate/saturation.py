"""Coverage on saturation curves, from well bounded to almost straight.

python -m scripts.validate.saturation FILE [TABLES [METHOD]]

Each table's result is added to FILE as it finishes, so the same command goes on with a run or extends it.
"""

import sys
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import stats

import efi_lightning as efi

HALVES = (4, 20, 60, 200, 2000)  # the true k, beside doses that end at 20
DOSES = np.array([1, 2, 4, 6, 8, 12, 16, 20.0])
TOP_RATE, SIGMA = 7.0, 0.3  # the mean at the last dose, and the noise


def simulated(number: int) -> tuple[float, float, np.ndarray, np.ndarray]:
    k, x = HALVES[number % len(HALVES)], np.repeat(DOSES, 1 + number // len(HALVES) % 3)
    vmax = TOP_RATE * (k + x[-1]) / x[-1]
    y = vmax * x / (k + x) + SIGMA * np.random.default_rng([10, number]).standard_normal(len(x))
    return k, vmax, x, y


def profile_covers(number: int) -> bool:
    """Whether the F test of the profile likelihood accepts the true k. It shows the luck of the tables."""
    k, _, x, y = simulated(number)
    shapes = x / (np.r_[k, np.geomspace(0.1, 1e6, 4000)][:, None] + x)
    squares = y @ y - (shapes @ y) ** 2 / (shapes**2).sum(1)
    return (squares[0] / squares.min() - 1) * (len(x) - 2) <= stats.f.ppf(0.95, 1, len(x) - 2)


def one_table(number: int, method: str) -> dict:
    k, vmax, x, y = simulated(number)
    started = time.process_time()
    fit = efi.fit("y ~ vmax*x/(k + x)", pd.DataFrame({"x": x, "y": y}), model="nonlinear", method=method, quiet=True)
    row = {"k": k, "trusted": fit.trusted, "seconds": time.process_time() - started}
    for name, truth in {"k": k, "vmax": vmax, "vmax/k": vmax / k, "sigma": SIGMA}.items():
        low, high = fit.interval(name)
        row[f"covers {name}"] = low <= truth <= high
    return row | {"open": np.isinf(fit.interval("k")[1]), "by efi": fit.method == "efi"}


def main(file: str, tables: str = "500", method: str = "auto") -> None:
    warnings.simplefilter("ignore")
    path = Path(file)
    for number in range(len(pd.read_csv(path)) if path.exists() else 0, int(tables)):
        pd.DataFrame([one_table(number, method)]).to_csv(path, mode="a", header=not path.exists(), index=False)
    found = pd.read_csv(path)
    by_strength = found.assign(profile=found.index.map(profile_covers)).groupby("k")
    print(by_strength.mean().assign(tables=by_strength.size()).round(3).to_string())


if __name__ == "__main__":
    main(*sys.argv[1:])
