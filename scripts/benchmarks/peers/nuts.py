"""NumPyro's NUTS with flat priors, a chain on each core, and a dense mass matrix where parameters are correlated."""

import os
import time

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
from numpyro import distributions as laws
from numpyro.infer import MCMC, NUTS, init_to_value
from numpyro.infer.hmc import HMCState

from scripts.benchmarks.peers import read, save

CHAINS = os.cpu_count() or 1
DRAWS, TIMED_DRAWS = 4000 // CHAINS, 10_000  # the first gives a bulk and tail ESS of about 2,000 or more
numpyro.set_host_device_count(CHAINS)
name, x, y, other, repeats, start = read()


def flat(key: str, *shape: int) -> jax.Array:
    return numpyro.sample(key, laws.ImproperUniform(laws.constraints.real, (), shape))


def grouped(beta: jax.Array) -> jax.Array:
    """Centred effects, which suit groups that have many rows. The sds and the correlation are flat."""
    log_sd, angle = flat("log_sd", 2), flat("angle")
    effects, sd, correlation = flat("effects", other.max() + 1, 2), jnp.exp(log_sd), jnp.tanh(angle)
    numpyro.factor("flat", log_sd.sum() + jnp.log1p(-(correlation**2)))
    first = laws.Normal(beta[0], sd[0])
    second = laws.Normal(
        beta[1] + correlation * sd[1] / sd[0] * (effects[:, 0] - beta[0]), sd[1] * jnp.sqrt(1 - correlation**2)
    )
    numpyro.factor("groups", (first.log_prob(effects[:, 0]) + second.log_prob(effects[:, 1])).sum())
    return (x * effects[other]).sum(1)


def model() -> None:
    beta = flat("beta", len(start) or x.shape[1])
    if name == "logistic":
        numpyro.sample("y", laws.Bernoulli(logits=x @ beta), obs=y)
        return
    if name == "poisson":
        numpyro.factor("y", (y * (x @ beta) - jnp.exp(x @ beta)).sum())
        return
    scale = jnp.exp(flat("log_scale"))
    if name == "weibull":
        numpyro.sample("y", laws.Weibull(jnp.exp(x @ beta), scale), obs=y)
    elif name == "censored":
        z = (np.log(y) - x @ beta) / scale
        numpyro.factor("y", (other * (z - jnp.log(scale)) - jnp.exp(z)).sum())
    elif name == "gauss2":
        b, t = beta * start, x[:, 1]
        peaks = b[2] * jnp.exp(-(((t - b[3]) / b[4]) ** 2)) + b[5] * jnp.exp(-(((t - b[6]) / b[7]) ** 2))
        numpyro.sample("y", laws.Normal(b[0] * jnp.exp(-b[1] * t) + peaks, scale), obs=y)
    else:
        numpyro.sample("y", laws.Normal(grouped(beta) if name == "sleepstudy" else x @ beta, scale), obs=y)


values = {"beta": jnp.ones(len(start)) if len(start) else jnp.zeros(x.shape[1]), "log_scale": 1.0 * bool(len(start))}
if name == "sleepstudy":
    lines = np.array([np.linalg.lstsq(x[other == g], y[other == g])[0] for g in range(other.max() + 1)])
    values = {"beta": lines.mean(0), "effects": lines, "log_sd": np.log(lines.std(0)), "angle": 0.0, "log_scale": 3.0}
kernel = NUTS(model, dense_mass=name != "linear", init_strategy=init_to_value(values=values))
mcmc = MCMC(kernel, num_warmup=1000, num_samples=DRAWS, num_chains=CHAINS, progress_bar=False)
mcmc.run(jax.random.key(0))
mcmc.print_summary()


# A second `mcmc.run` would compile again, so the rate comes from the adapted kernel, compiled before the clock starts.
def step(state: HMCState, _: None) -> tuple[HMCState, dict[str, jax.Array]]:
    state = kernel.sample(state, (), {})
    return state, state.z


def reported(drawn: dict[str, jax.Array]) -> np.ndarray:
    columns = [np.asarray(drawn["beta"]) * (start if len(start) else 1)]
    columns += [np.exp(drawn["log_sd"]), np.tanh(drawn["angle"])[..., None]] if "angle" in drawn else []
    columns += [np.exp(drawn["log_scale"])[..., None]] if "log_scale" in drawn else []
    return np.concatenate(columns, axis=-1)


if repeats:
    state, draws, seconds = mcmc.last_state, [], []
    advance = jax.pmap(lambda state: jax.lax.scan(step, state, length=TIMED_DRAWS)).lower(state).compile()
    for _ in range(repeats):
        started = time.perf_counter()
        state, drawn = jax.block_until_ready(advance(state))
        seconds.append(time.perf_counter() - started)
        draws.append(reported(drawn))
    save(draws, seconds)
