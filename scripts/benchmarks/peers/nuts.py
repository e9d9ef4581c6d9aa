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

from scripts.benchmarks.peers import answered, read, save

CHAINS = os.cpu_count() or 1
DRAWS, TIMED_DRAWS = 4000 // CHAINS, 10_000  # the first gives a bulk and tail ESS of about 2,000 or more
numpyro.set_host_device_count(CHAINS)
name, x, y, seed, start = read()


def model() -> None:
    beta = numpyro.sample("beta", laws.ImproperUniform(laws.constraints.real, (), (len(start) or x.shape[1],)))
    if name == "logistic":
        numpyro.sample("y", laws.Bernoulli(logits=x @ beta), obs=y)
        return
    scale = jnp.exp(numpyro.sample("log_scale", laws.ImproperUniform(laws.constraints.real, (), ())))
    if name == "weibull":
        numpyro.sample("y", laws.Weibull(jnp.exp(x @ beta), scale), obs=y)
    elif name == "gauss2":
        b, t = beta * start, x[:, 1]
        peaks = b[2] * jnp.exp(-(((t - b[3]) / b[4]) ** 2)) + b[5] * jnp.exp(-(((t - b[6]) / b[7]) ** 2))
        numpyro.sample("y", laws.Normal(b[0] * jnp.exp(-b[1] * t) + peaks, scale), obs=y)
    else:
        numpyro.sample("y", laws.Normal(x @ beta, scale), obs=y)


values = {"beta": jnp.ones(len(start)) if len(start) else jnp.zeros(x.shape[1]), "log_scale": 1.0 * bool(len(start))}
kernel = NUTS(model, dense_mass=name != "linear", init_strategy=init_to_value(values=values))
mcmc = MCMC(kernel, num_warmup=1000, num_samples=DRAWS, num_chains=CHAINS, progress_bar=False)
mcmc.run(jax.random.key(seed))
mcmc.print_summary()
cost = answered()


# A second `mcmc.run` would compile again, so the rate comes from the adapted kernel, compiled before the clock starts.
def step(state: HMCState, _: None) -> tuple[HMCState, dict[str, jax.Array]]:
    state = kernel.sample(state, (), {})
    return state, state.z


advance = jax.pmap(lambda state: jax.lax.scan(step, state, length=TIMED_DRAWS)[1]).lower(mcmc.last_state).compile()
started = time.perf_counter()
drawn = jax.block_until_ready(advance(mcmc.last_state))
seconds = time.perf_counter() - started
columns = [np.asarray(drawn["beta"]) * (start if len(start) else 1)]
columns += [np.exp(drawn["log_scale"])[..., None]] if "log_scale" in drawn else []
save(**cost, sampling=seconds, draws=np.concatenate(columns, axis=-1))
