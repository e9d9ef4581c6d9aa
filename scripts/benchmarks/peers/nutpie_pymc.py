"""nutpie on a PyMC model with flat priors, compiled by Numba, with a chain on each core."""

import os
import time

import numpy as np
import nutpie
import pymc as pm
from pytensor import tensor as pt

from scripts.benchmarks.peers import read, save

CHAINS, TIMED_DRAWS = os.cpu_count() or 1, 10_000
name, x, y, other, repeats, start = read()


def normal(residual: pt.TensorVariable, scale: pt.TensorVariable) -> pt.TensorVariable:
    return (-((residual / scale) ** 2) / 2 - pt.log(scale)).sum()


def grouped(beta: pt.TensorVariable) -> pt.TensorVariable:
    """Centred effects, which suit groups that have many rows. The sds and the correlation are flat."""
    lines = np.array([np.linalg.lstsq(x[other == g], y[other == g])[0] for g in range(other.max() + 1)])
    sd, correlation = pm.HalfFlat("sd", shape=2, initval=lines.std(0)), pm.Uniform("correlation", -1, 1, shape=1)
    effects = pm.Flat("effects", shape=lines.shape, initval=lines)
    first, second = effects[:, 0] - beta[0], effects[:, 1] - beta[1]
    second -= correlation * sd[1] / sd[0] * first
    pm.Potential("groups", normal(first, sd[0]) + normal(second, sd[1] * pt.sqrt(1 - correlation**2)))
    return (x * effects[other]).sum(1)


def log_likelihood() -> pt.TensorVariable:
    beta = pm.Flat("beta", shape=len(start) or x.shape[1])
    if name in ("logistic", "poisson"):
        return (y * (x @ beta) - (pt.exp if name == "poisson" else pt.softplus)(x @ beta)).sum()
    scale = pt.exp(pm.Flat("log_scale", shape=1))
    if name in ("weibull", "censored"):
        scale, event = (1 / scale, 1) if name == "weibull" else (scale, other)
        z = (np.log(y) - x @ beta) / scale
        return (event * (z - pt.log(scale)) - pt.exp(z)).sum()
    if name == "gauss2":
        b, t = (1 + beta / 100) * start, x[:, 1]  # so that nutpie's random first point is near the start
        peaks = b[2] * pt.exp(-(((t - b[3]) / b[4]) ** 2)) + b[5] * pt.exp(-(((t - b[6]) / b[7]) ** 2))
        return normal(y - b[0] * pt.exp(-b[1] * t) - peaks, scale)
    return normal(y - (grouped(beta) if name == "sleepstudy" else x @ beta), scale)


def run(draws: int, seed: int, raw: bool) -> object:
    options = {"progress_bar": False, "save_warmup": False, "low_rank_modified_mass_matrix": name != "linear"}
    return nutpie.sample(compiled, draws=draws, tune=1000, chains=CHAINS, seed=seed, return_raw_trace=raw, **options)


def seconds(draws: int, seed: int) -> float:
    """Without the time that it takes to hand the draws to ArviZ."""
    started = time.perf_counter()
    run(draws, seed, raw=True)
    return time.perf_counter() - started


def reported(seed: int) -> np.ndarray:
    drawn = run(TIMED_DRAWS, seed, raw=False).posterior
    columns = [(1 + drawn["beta"].values / 100) * start if len(start) else drawn["beta"]]
    columns += [drawn[key] for key in ("sd", "correlation") if key in drawn]
    columns += [np.exp(drawn["log_scale"])] if "log_scale" in drawn else []
    return np.concatenate(columns, axis=-1)


with pm.Model() as model:
    pm.Potential("y", log_likelihood())
compiled = nutpie.compile_pymc_model(model)
seeds = range(repeats)
save([reported(seed) for seed in seeds], [seconds(TIMED_DRAWS, seed) - seconds(1, seed) for seed in seeds])
