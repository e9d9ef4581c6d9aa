"""Simulators from the literature on likelihood-free inference, each with a design and two true values.

`log_likelihood(x, y, theta)`, where one can be worked out, takes one table and (point,) for each parameter.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import special, stats
from torch.distributions.constraints import interval

import efi_lightning as efi
from efi_lightning.core.vector import flattened, gathered


class Normal(efi.Simulator):
    parameters = {"mu": interval(-50, 50), "sigma": interval(0, 50)}

    def generate(self, x, rng, theta):
        return rng.normal(theta["mu"], theta["sigma"], (len(theta["mu"]), x.rows))


class MovingAverage(efi.Simulator):
    parameters = {"a": interval(-2, 2), "b": interval(-2, 2)}

    def generate(self, x, rng, theta):
        z = rng.standard_normal((len(theta["a"]), x.rows + 2))
        return z[:, 2:] + theta["a"] * z[:, 1:-1] + theta["b"] * z[:, :-2]

    def log_likelihood(self, x, y, theta):
        """By the Cholesky factor of the banded covariance, one row at a time."""
        a, b = theta["a"], theta["b"]
        diagonal, errors, near, total = [np.inf, np.inf], [0.0, 0.0], 0.0, 0.0
        for value in y:
            far = b / diagonal[0]
            near = (a * (1 + b) - far * near) / diagonal[1]
            own = np.sqrt(1 + a**2 + b**2 - near**2 - far**2)
            error = (value - near * errors[1] - far * errors[0]) / own
            diagonal, errors, total = [diagonal[1], own], [errors[1], error], total - np.log(own) - error**2 / 2
        return total


class Autoregression(efi.Simulator):
    parameters = {"rho": interval(-1, 1), "sigma": interval(0.05, 10)}

    def generate(self, x, rng, theta):
        y = theta["sigma"] * rng.standard_normal((len(theta["rho"]), x.rows))
        y[:, :1] /= np.sqrt(1 - theta["rho"] ** 2)
        for row in range(1, x.rows):
            y[:, row] += theta["rho"][:, 0] * y[:, row - 1]
        return y

    def log_likelihood(self, x, y, theta):
        rho, sigma = theta["rho"], theta["sigma"]
        squares = (1 - rho**2) * y[0] ** 2 + ((y[1:] - rho[:, None] * y[:-1]) ** 2).sum(1)
        return np.log1p(-(rho**2)) / 2 - len(y) * np.log(sigma) - squares / (2 * sigma**2)


class Ricker(efi.Simulator):
    parameters = {"log_r": interval(0, 7), "sigma": interval(0, 3), "phi": interval(1, 50)}

    def generate(self, x, rng, theta):
        size, counts = 1.0, []
        for _ in range(x.rows):
            size = size * np.exp(theta["log_r"] - size + rng.normal(0, theta["sigma"]))
            counts.append(rng.poisson(theta["phi"] * size))
        return np.hstack(counts)


class Queue(efi.Simulator):
    """M/G/1, of which only the times between departures are seen."""

    parameters = {"least": interval(0, 10), "range": interval(0, 40), "rate": interval(0.01, 2)}

    def generate(self, x, rng, theta):
        shape = (len(theta["rate"]), x.rows)
        arrivals = (rng.standard_exponential(shape) / theta["rate"]).cumsum(1)
        served = (theta["least"] + theta["range"] * rng.random(shape)).cumsum(1)
        before = np.pad(served[:, :-1], ((0, 0), (1, 0)))
        return np.diff(served + np.maximum.accumulate(arrivals - before, 1), prepend=0)


class LognormalSum(efi.Simulator):
    parameters = {"mu": interval(-5, 5), "sigma": interval(0.05, 4)}

    def generate(self, x, rng, theta):
        z = rng.standard_normal((10, len(theta["mu"]), x.rows), np.float32)
        return np.exp(theta["mu"]) * np.exp(theta["sigma"].astype(np.float32) * z).sum(0)

    def log_likelihood(self, x, y, theta):
        """The tenfold convolution on a grid, by Fourier transform, between nodes of sigma."""
        edges = (np.arange(2**14 + 1) - 0.5).clip(1e-9) * 0.05
        nodes = np.linspace(theta["sigma"].min(), theta["sigma"].max() + 1e-9, 40)
        single = np.diff(special.ndtr(np.log(edges) / nodes[:, None]))
        logs = np.log(np.fft.irfft(np.fft.rfft(single, 2**15) ** 10)[:, : 2**14].clip(1e-14))
        place = (y * np.exp(-theta["mu"][:, None]) / 0.05).clip(0, 2**14 - 2)
        node = (theta["sigma"][:, None] - nodes[0]) / (nodes[1] - nodes[0])
        i, j, s, t = node.astype(int), place.astype(int), node % 1, place % 1
        rows = [(1 - t) * logs[k, j] + t * logs[k, j + 1] for k in (i, i + 1)]
        return ((1 - s) * rows[0] + s * rows[1]).sum(1) - len(y) * theta["mu"]


class Mixture(efi.Simulator):
    parameters = {"low": interval(-10, 10), "gap": interval(0, 12), "sigma": interval(0.1, 5), "share": interval(0, 1)}

    def generate(self, x, rng, theta):
        shape = (len(theta["low"]), x.rows)
        return theta["low"] + theta["gap"] * (rng.random(shape) < theta["share"]) + rng.normal(0, theta["sigma"], shape)

    def log_likelihood(self, x, y, theta):
        low, gap, sigma, share = (theta[name][:, None] for name in self.parameters)
        parts = np.log1p(-share) - ((y - low) / sigma) ** 2 / 2, np.log(share) - ((y - low - gap) / sigma) ** 2 / 2
        return (np.logaddexp(*parts) - np.log(sigma)).sum(1)


class Volatility(efi.Simulator):
    """The log variance is a stationary autoregression, whose own sd is `spread`."""

    parameters = {"level": interval(-10, 10), "phi": interval(-1, 1), "spread": interval(0, 8)}

    def generate(self, x, rng, theta):
        state, phi = rng.standard_normal((len(theta["phi"]), x.rows)), theta["phi"][:, 0]
        for row in range(1, x.rows):
            state[:, row] = phi * state[:, row - 1] + np.sqrt(1 - phi**2) * state[:, row]
        return np.exp((theta["level"] + theta["spread"] * state) / 2) * rng.standard_normal(state.shape)

    def log_likelihood(self, x, y, theta):
        """By a filter on a grid of the hidden state."""
        grid, phi = np.linspace(-4, 4, 33, dtype=np.float32), theta["phi"][:, None, None].astype(np.float32)
        moves = special.softmax(-((grid[:, None] - phi * grid) ** 2) / (2 - 2 * phi**2), 1)
        logs = (theta["level"][:, None] + theta["spread"][:, None] * grid).astype(np.float32)
        belief, total, precision = special.softmax(-(grid**2) / 2), 0.0, np.exp(-logs)
        for value in y.tolist():
            belief = belief * np.exp(-(logs + value**2 * precision) / 2) + 1e-25
            total = total + np.log(belief.sum(1), dtype=float)
            belief = (moves @ (belief / belief.sum(1, keepdims=True))[..., None])[..., 0]
        return total


class Epidemic(efi.Simulator):
    """SIR among 400 people, 10 of them ill at first, by Gillespie's method. The ill are counted each day."""

    parameters = {"beta": interval(0.05, 4), "gamma": interval(0.02, 2)}

    def generate(self, x, rng, theta):
        beta, gamma = theta["beta"][:, 0], theta["gamma"][:, 0]
        tables, changes = np.arange(len(beta)), np.zeros((len(beta), x.rows + 1))
        well, ill, time = np.full(len(beta), 390), np.full(len(beta), 10), np.zeros(len(beta))
        while (going := (ill > 0) & (time < x.rows)).any():
            catching = beta * well / 400
            time += rng.standard_exponential(len(beta)) / ((catching + gamma) * ill.clip(1))
            change = going * np.where(rng.random(len(beta)) * (catching + gamma) < catching, 1, -1)
            well, ill = well - (change > 0), ill + change
            changes[tables, time.clip(max=x.rows).astype(int)] += change
        return 10 + changes[:, :-1].cumsum(1)


class TwoNoises(efi.Simulator):
    """A regression whose error is a normal plus a centred exponential."""

    parameters = {"beta": efi.vector(interval(-10, 10), 8), "sigma": interval(0, 8), "tail": interval(0, 8)}

    def generate(self, x, rng, theta):
        mean = theta["beta"][:, 0] @ self._design(x, x.rows)
        return mean + rng.normal(0, theta["sigma"], mean.shape) + theta["tail"] * (rng.exponential(size=mean.shape) - 1)

    def log_likelihood(self, x, y, theta):
        sigma, tail = theta["sigma"][:, None], theta["tail"][:, None]
        errors = y - theta["beta"] @ self._design(x, len(y)) + tail
        return (
            (sigma / tail) ** 2 / 2 - errors / tail + special.log_ndtr(errors / sigma - sigma / tail) - np.log(tail)
        ).sum(1)

    def _design(self, x, rows):
        return np.stack([np.ones(rows), *(x[f"x{column}"] for column in range(1, 8))])


class Columns(dict):
    rows: int


@dataclass
class Case:
    simulator: efi.Simulator
    rows: int
    truths: tuple[list[float], list[float]]
    predictors: int = 0

    @property
    def names(self):
        return list(flattened(self.simulator.parameters))

    @property
    def limits(self):
        return np.array(
            [[c.lower_bound, c.upper_bound] for c in flattened(self.simulator.parameters).values()], float
        ).T

    @property
    def formula(self):
        return "y ~ " + (" + ".join(self.columns()) or "1")

    def columns(self):
        values = np.random.default_rng([1, 1]).standard_normal((self.predictors, self.rows))
        columns = Columns({f"x{place + 1}": column for place, column in enumerate(values)})
        columns.rows = self.rows
        return columns

    def named(self, columns):
        return gathered(
            self.simulator.parameters, dict(zip(self.names, columns, strict=True)), lambda v: np.stack(v, -1)
        )

    def responses(self, points, rng):
        """(table, row), straight from the simulator."""
        return self.simulator.generate(self.columns(), rng, self.named(np.asarray(points, float).T[..., None]))

    def frame(self, y):
        return pd.DataFrame({**self.columns(), "y": y})

    def exact_interval(self, y, start, rng, points=3000):
        """(2, parameter): the exact likelihood's 95% intervals, flat within the limits, by importance sampling.

        `start` is any rough sample. Three rounds of adaptation forget it.
        """
        centre, covariance = start.mean(0), 2 * np.cov(start.T) + 1e-6 * np.eye(start.shape[1])
        for count in (points // 4,) * 3 + (points,):
            proposal = stats.multivariate_t(centre, covariance, df=5, seed=rng)
            sample = proposal.rvs(count)
            sample = sample[((sample > self.limits[0]) & (sample < self.limits[1])).all(1)]
            logs = self.simulator.log_likelihood(self.columns(), y, self.named(sample.T)) - proposal.logpdf(sample)
            weights = special.softmax(np.nan_to_num(logs, nan=-np.inf))
            centre, covariance = weights @ sample, 0.8 * np.cov(sample.T, aweights=weights, ddof=0) + 0.2 * covariance
        return np.quantile(sample, [0.025, 0.975], axis=0, weights=weights, method="inverted_cdf")


SLOPES = [1, 2, -1, 0.5, 0, 0, -2, 1]
DEVELOPED = {
    "ma2": Case(MovingAverage(), 100, ([0.6, 0.2], [-0.3, 0.5])),
    "ar1": Case(Autoregression(), 100, ([0.95, 1], [0.7, 2])),
    "ricker": Case(Ricker(), 100, ([3.8, 0.3, 10], [2.5, 0.5, 20])),
    "queue": Case(Queue(), 100, ([1, 4, 0.2], [4, 3, 0.1])),
    "regression": Case(TwoNoises(), 200, ([*SLOPES, 0.7, 1], [*SLOPES[::-1], 0.5, 1.2]), predictors=7),
}
UNTOUCHED = {
    "lognormals": Case(LognormalSum(), 100, ([0, 1], [1, 0.5])),
    "mixture": Case(Mixture(), 200, ([0, 4, 1, 0.3], [-2, 3, 0.8, 0.6])),
    "volatility": Case(Volatility(), 200, ([-1, 0.9, 1.5], [1, 0.8, 2])),
    "epidemic": Case(Epidemic(), 40, ([0.6, 0.2], [1.0, 0.3])),
}
