"""Coverage with correlated errors, lags and smooths, beside gls, least squares and mgcv on the same tables.

    python -m scripts.validate.series [DESIGN ...] [--tables 1000] [--in-r 200] [--ess 2000] [--seed 1]

Responses are made by NumPy, and not by the package. A fit uses the exact method, as a default one does, and stops at
`--ess` effective draws, by which its trust is judged.
A width ratio is that of the mean widths, on the tables that both fitted.
"""

import argparse
import io
import subprocess
import time
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
import pandas as pd
import torch
from scipy import signal

from efi_lightning.core.mixing import mixing_reasons
from efi_lightning.exact.sampling import sample_exact
from efi_lightning.formulas.prepare import prepare
from efi_lightning.models.base import Model
from efi_lightning.models.forms import adapted
from efi_lightning.models.linear import Linear
from efi_lightning.models.poisson import Poisson

Rng = np.random.Generator
LONGEST = 50_000


@dataclass
class Design:
    """`truth` is by parameter. For a smooth, `curve` is the predictor's true value at each x. `peer` is series.R's."""

    formula: str
    make: Callable[[Rng], pd.DataFrame]
    peer: str | None
    truth: dict[str, float] = field(default_factory=dict)
    curve: Callable[[np.ndarray], np.ndarray] | None = None
    model: Model = field(default_factory=Linear)


def errors(rng: Rng, rho: float, shape: tuple[int, ...]) -> np.ndarray:
    noise = rng.normal(size=shape)
    noise[..., 1:] *= np.sqrt(1 - rho**2)
    return signal.lfilter([1], [1, -rho], noise)


def trend(rows: int, rho: float) -> Design:
    t = np.arange(rows)
    truth = {"Intercept": 1.0, "t": 0.1, "ar1": rho}
    return Design(
        "y ~ t + ar(t)", lambda rng: pd.DataFrame({"t": t, "y": 1 + 0.1 * t + errors(rng, rho, (rows,))}), "ar", truth
    )


def visits(subjects: int = 24, dropping: float = 0.2) -> Design:
    """Those who drop out do so after the first, second or third visit."""
    subject, visit = np.indices((subjects, 4)).reshape(2, -1)
    sds, effect, treated = np.array([1.0, 1.2, 1.5, 1.8]), np.array([0.0, 0.3, 0.6, 0.9]), subject % 2

    def make(rng: Rng) -> pd.DataFrame:
        y = sds * (np.sqrt(0.3) * rng.normal(size=(subjects, 1)) + np.sqrt(0.7) * errors(rng, 0.6, (subjects, 4)))
        last = np.full(subjects, 3)
        last[rng.permutation(subjects)[: round(dropping * subjects)]] = rng.integers(3, size=round(dropping * subjects))
        table = pd.DataFrame({"id": subject, "v": np.array(list("abcd"))[visit], "treated": treated})
        return table.assign(y=y.ravel() + treated * effect[visit])[visit <= last[subject]]

    truth = {f"v[{name}]:treated": value for name, value in zip("abcd", effect, strict=True)}
    truth |= {f"corr[{'abcd'[a]},{'abcd'[b]}]": 0.3 + 0.7 * 0.6 ** (b - a) for b in range(4) for a in range(b)}
    return Design("y ~ 0 + v + v:treated + unstructured(v | id)", make, "visits", truth)


def lagged(rho: tuple[float, ...], subjects: int, times: int, level: str = "") -> Design:
    subject, t = np.indices((subjects, times)).reshape(2, -1)

    def make(rng: Rng) -> pd.DataFrame:
        x, shocks = rng.normal(size=(2, subjects, 200 + times))
        y = signal.lfilter(
            [1], [1, *-np.array(rho)], 1 + 0.5 * x + shocks + rng.normal(size=(subjects, 1)) * bool(level)
        )
        return pd.DataFrame({"id": subject, "t": t, "x": x[:, 200:].ravel(), "y": y[:, 200:].ravel()})

    names = ["lag(y)", "lag(y, 2)"][: len(rho)]
    truth = dict(zip(names, rho, strict=True)) | {"x": 0.5} | ({} if "C(" in level else {"Intercept": 1.0})
    truth |= {"sd_id__Intercept": 1.0} if "|" in level else {}
    return Design(
        " + ".join(["y ~ x + lag(y, time=t, by=id)", *names[1:]]) + level, make, "lag" if len(rho) == 1 else None, truth
    )


def smooth(curve: Callable[[np.ndarray], np.ndarray], rows: int = 100, counts: bool = False) -> Design:
    def make(rng: Rng) -> pd.DataFrame:
        x = rng.uniform(size=rows)
        return pd.DataFrame(
            {"x": x, "y": rng.poisson(np.exp(curve(x))) if counts else curve(x) + 0.5 * rng.normal(size=rows)}
        )

    return Design(
        "y ~ s(x)", make, "counts" if counts else "smooth", curve=curve, model=Poisson() if counts else Linear()
    )


DESIGNS = {
    **{f"trend_{rows}_{rho}": trend(rows, rho) for rows in (30, 100) for rho in (0.3, 0.7, 0.9)},
    "visits": visits(),
    "lag_0.95": lagged((0.95,), 1, 51),
    "panel_0.6": lagged((0.6,), 50, 6, " + C(id)"),
    "random_panel_0.6": lagged((0.6,), 50, 6, " + (1 | id)"),
    "random_panel_0.9": lagged((0.9,), 50, 6, " + (1 | id)"),
    "two_lags": lagged((1.1, -0.2), 1, 52),
    "sine": smooth(lambda x: np.sin(2 * np.pi * x)),
    "peak": smooth(lambda x: 2 * np.exp(-50 * (x - 0.4) ** 2)),
    "saturation": smooth(lambda x: 2 * x / (0.15 + x)),
    "line": smooth(lambda x: x),
    "sine_counts": smooth(lambda x: 1 + np.sin(2 * np.pi * x), counts=True),
}


def ours(design: Design, table: pd.DataFrame, ess: int, rng: Rng) -> pd.DataFrame:
    """A row for each parameter, or for a smooth for each row of the table."""
    (data,) = prepare(design.formula, table, design.model.reading).design
    problem = adapted(design.model, (data,)).prepare((data,))
    run = sample_exact(problem.density, rng, ess, LONGEST)
    doubts = [*problem.doubts, *run.doubts, *mixing_reasons(problem.names, run.diagnostics, ess, False, "")]
    draws = run.draws.reshape(-1, len(problem.names))
    if design.curve is None:
        names, values = list(design.truth), draws[:, [*map(problem.names.index, design.truth)]]
    else:
        coefficients = np.column_stack([draws[:, :2], run.carried.reshape(len(draws), -1)])[:: 1 + len(draws) // 3000]
        names, values = ["curve"] * len(table), coefficients @ data.x.numpy().T
    estimate, lower, upper = np.quantile(values, [0.5, 0.025, 0.975], axis=0)
    return pd.DataFrame({"name": names, "estimate": estimate, "lower": lower, "upper": upper, "trusted": not doubts})


def judged(design: Design, found: pd.DataFrame, tables: pd.DataFrame) -> pd.DataFrame:
    tables = tables[tables.table.isin(found.table)]
    truth = found.name.map(design.truth) if design.curve is None else design.curve(tables.x.to_numpy())
    covered = (found.lower <= truth) & (truth <= found.upper)
    return found.assign(covered=covered, width=found.upper - found.lower, squares=(found.estimate - truth) ** 2)


def measure(name: str, count: int, in_r: int, ess: int, seed: int) -> None:
    design, rng, started = DESIGNS[name], np.random.default_rng([seed, list(DESIGNS).index(name)]), time.process_time()
    each = [design.make(rng) for _ in range(count)]
    tables = pd.concat([table.assign(table=at) for at, table in enumerate(each)], ignore_index=True)
    found = pd.concat(
        [ours(design, table, ess, rng).assign(table=at) for at, table in enumerate(each)], ignore_index=True
    )
    found = judged(design, found, tables)
    result = found.groupby("name", sort=False)[["trusted", "covered", "width"]].mean()
    if design.peer and in_r:
        given = tables[tables.table < in_r].to_csv(index=False)
        command = ["Rscript", str(Path(__file__).with_suffix(".R")), design.peer]
        peer = pd.read_csv(
            io.StringIO(subprocess.run(command, input=given, text=True, capture_output=True, check=True).stdout)
        )
        peer = judged(design, peer, tables)
        theirs, both = (
            part.groupby("name")[["covered", "width", "squares"]].mean()
            for part in (peer, found[found.table.isin(peer.table)])
        )
        result = result.assign(peer_covered=theirs.covered, width_ratio=both.width / theirs.width)
        result = result.assign(error_ratio=np.sqrt(both.squares / theirs.squares), peer_tables=peer.table.nunique())
    print(f"\n{name}: {count} tables, {(time.process_time() - started) / count:.2f} s of CPU each")
    print(result.round(3).to_string(), flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("designs", nargs="*", default=list(DESIGNS))
    for option, default in (("--tables", 1000), ("--in-r", 200), ("--ess", 2000), ("--seed", 1)):
        parser.add_argument(option, type=int, default=default)
    options = parser.parse_args()
    torch.set_num_threads(1)
    for chosen in options.designs:
        measure(chosen, options.tables, options.in_r, options.ess, options.seed)
