"""The pairs bootstrap in NumPy: rows are resampled as weights, and many resamples take each Newton step together."""

import time

import numpy as np

from scripts.benchmarks.peers import read, save

RESAMPLES, BATCH = 4000, 200
name, x, y, _, repeats, start = read()
rows, columns = x.shape


def solve(matrix: np.ndarray, vector: np.ndarray) -> np.ndarray:
    return np.linalg.solve(matrix, vector[..., None])[..., 0]


def gram(design: np.ndarray, weights: np.ndarray) -> np.ndarray:
    size = design.shape[1]
    return (weights @ (design[:, :, None] * design[:, None]).reshape(rows, -1)).reshape(-1, size, size)


def logistic(theta: np.ndarray, weights: np.ndarray) -> np.ndarray:
    chance = 1 / (1 + np.exp(-theta @ x.T))
    return solve(gram(x, weights * chance * (1 - chance)), (weights * (y - chance)) @ x)


def weibull(theta: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """In (shape × coefficients, shape), where the log likelihood is concave."""
    design = np.column_stack([-x, np.log(y)])
    hazard = np.exp(theta @ design.T)
    gradient, hessian = (weights * (1 - hazard)) @ design, gram(design, weights * hazard)
    gradient[:, -1] += rows / theta[:, -1]
    hessian[:, -1, -1] += rows / theta[:, -1] ** 2
    return solve(hessian, gradient)


def peaks(theta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Gauss2's residual and Jacobian."""
    b, t = theta.T[..., None], x[:, 1]
    decay = np.exp(-b[1] * t)
    mean, slopes = b[0] * decay, [decay, -b[0] * t * decay]
    for height, centre, width in (b[2:5], b[5:]):
        offset = (t - centre) / width
        bump = np.exp(-(offset**2))
        mean += height * bump
        slopes += [bump, shift := 2 * height / width * bump * offset, shift * offset]
    return y - mean, np.stack(slopes, axis=1)


def gauss2(theta: np.ndarray, weights: np.ndarray) -> np.ndarray:
    residual, jacobian = peaks(theta)
    weighted = jacobian * weights[:, None]
    return solve(weighted @ jacobian.mT, (weighted @ residual[..., None])[..., 0])


def estimate(first: np.ndarray, weights: np.ndarray) -> np.ndarray:
    if name == "linear":
        return solve(gram(x, weights), (weights * y) @ x)
    theta = np.tile(first, (len(weights), 1))
    for _ in range(30):
        step = {"logistic": logistic, "weibull": weibull, "gauss2": gauss2}[name](theta, weights)
        theta += step
        if (np.abs(step) < 1e-6 + 0.01 * theta.std(0)).all():
            break
    return theta


def reported(theta: np.ndarray, weights: np.ndarray) -> np.ndarray:
    if name == "logistic":
        return theta
    if name == "weibull":
        return np.column_stack([theta[:, :-1] / theta[:, -1:], theta[:, -1]])
    residual = peaks(theta)[0] if name == "gauss2" else y - theta @ x.T
    return np.column_stack([theta, np.sqrt((weights * residual**2).sum(1) / (rows - theta.shape[1]))])


rng = np.random.default_rng(0)
guess = {"gauss2": start, "weibull": np.append(np.zeros(columns), 1.0)}.get(name, np.zeros(columns))
fitted = estimate(guess, np.ones((1, rows)))[0]
runs, seconds = [], []
for _ in range(max(1, repeats)):
    started, parts = time.perf_counter(), []
    for _ in range(RESAMPLES // BATCH):
        picks = rng.integers(rows, size=(BATCH, rows)) + rows * np.arange(BATCH)[:, None]
        counts = np.bincount(picks.ravel(), minlength=picks.size).reshape(picks.shape).astype(float)
        parts.append(reported(estimate(fitted, counts), counts))
    runs.append(np.concatenate(parts).reshape(4, RESAMPLES // 4, -1))
    seconds.append(time.perf_counter() - started)
print(np.quantile(runs[0], [0.025, 0.5, 0.975], axis=(0, 1)))
save(runs, seconds)
