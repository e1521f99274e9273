"""The Python entrants of `benchmarks.whole_path`. Each prints one line of JSON."""

import json
import os
import sys
import time
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy import stats

NUM_DRAWS, NUM_RUNS = 20_000, 300
DATA = Path(os.environ["SMCJAX_DATA"])
RETURNS = np.loadtxt(DATA / "gbp_usd_1981_1985.csv", delimiter=",", skiprows=1, usecols=1)
RETURNS -= RETURNS.mean()


def repeated(call: Callable[[int], Any], count: int) -> tuple[list[Any], dict[str, float]]:
    """The later calls' results, the clock at the first answer, and the median seconds of the later calls."""
    jax.block_until_ready(call(0))
    answered, results, seconds = time.time(), [], []
    for seed in range(1, count + 1):
        began = time.perf_counter()
        results.append(jax.block_until_ready(call(seed)))
        seconds.append(time.perf_counter() - began)
    return results, {"answered": answered, "seconds": float(np.median(seconds))}


def likelihood(series: str, name: str) -> dict[str, Any]:
    import smcjax as sj

    class Neuron(sj.Model):
        def initial(self) -> sj.Normal:
            return sj.Normal(0, 1)

        def transition(self, x: jax.Array, u: None) -> sj.Normal:
            return sj.Normal(0.99 * x, 0.11**0.5)

        def observation(self, x: jax.Array, u: None) -> sj.Binomial:
            return sj.Binomial(50, logits=x)

    model, y = sj.models.StochasticVolatility(-0.9194, 0.9741, 0.1715), RETURNS
    if series == "thalamic":
        model, y = Neuron(), np.loadtxt(DATA / "thalamic.csv", delimiter=",", skiprows=1, usecols=-1)
    method = sj.ParticleFilter(10_000) if name == "bootstrap" else sj.TwistedParticleFilter(512)
    total = jax.jit(lambda model, key: sj.log_likelihood(model, y, method, key=key))
    keys = list(jax.random.split(jax.random.key(0), NUM_RUNS + 1))
    totals, times = repeated(
        lambda seed: total(model, keys[seed]), NUM_RUNS // (3 if name == "bootstrap" else 1)
    )
    return times | {"variance": float(np.var(totals, ddof=1)), "particles": method.num_particles}


def fit(name: str) -> dict[str, Any]:
    import smcjax as sj

    methods = {
        "laplace": lambda: sj.PathLaplace(),
        "twisted": lambda: sj.TwistedParticleFilter(100),
        "bootstrap": lambda: sj.ParticleFilter(1000),
    }
    start, method = sj.models.StochasticVolatility(0, 0.9, 0.3), methods[name]()
    results, times = repeated(
        lambda seed: sj.fit(start, RETURNS, method, key=jax.random.key(seed)), 1 if name == "bootstrap" else 9
    )
    return times | {"log_likelihood": float(results[-1].log_likelihood)}


def posterior(name: str, file: str) -> dict[str, Any]:
    """The priors are mean ~ N(0, 10^2), (persistence + 1) / 2 ~ Beta(20, 1.5) and scale ~ |N(0, 1)|."""
    (draws,), times = repeated(by_smcjax() if name == "smcjax" else by_numpyro(), 1)
    np.savetxt(file, np.reshape(draws, (-1, 3)), delimiter=",")
    return times | {"chains": len(draws)}


def by_smcjax() -> Callable[[int], Any]:
    import smcjax as sj

    def log_prior(model: Any) -> jax.Array:
        return (
            stats.beta.logpdf((model.persistence + 1) / 2, 20, 1.5) - model.scale**2 / 2 - model.mean**2 / 200
        )

    def run(seed: int) -> Any:
        start, method = sj.models.StochasticVolatility(0, 0.9, 0.3), sj.TwistedParticleFilter(4)
        found = sj.sample_posterior(
            start, RETURNS, method, log_prior, key=jax.random.key(seed), num_draws=NUM_DRAWS // 4
        )
        return np.stack(jax.tree.leaves(found.draws), axis=-1)

    return run


def by_numpyro() -> Callable[[int], Any]:
    """NUTS on the path's noise, with a chain on each core."""
    num_chains = os.cpu_count() or 1
    jax.config.update("jax_num_cpu_devices", num_chains)
    import numpyro
    from numpyro import distributions

    def model() -> None:
        mean = numpyro.sample("mean", distributions.Normal(0, 10))
        persistence = numpyro.deterministic(
            "persistence", 2 * numpyro.sample("share", distributions.Beta(20, 1.5)) - 1
        )
        scale = numpyro.sample("scale", distributions.HalfNormal(1))
        noise = scale * numpyro.sample("noise", distributions.Normal().expand(RETURNS.shape))
        noise = noise.at[0].divide(jnp.sqrt(1 - persistence**2))
        path = jax.lax.scan(lambda last, own: (persistence * last + own,) * 2, 0.0, noise)[1]
        numpyro.sample("y", distributions.Normal(0, jnp.exp((mean + path) / 2)), obs=RETURNS)

    chains = numpyro.infer.MCMC(
        numpyro.infer.NUTS(model),
        num_warmup=500,
        num_samples=NUM_DRAWS // num_chains,
        num_chains=num_chains,
        progress_bar=False,
    )

    def run(seed: int) -> Any:
        chains.run(jax.random.key(seed))
        found = chains.get_samples(group_by_chain=True)
        return np.stack([found[name] for name in ("mean", "persistence", "scale")], axis=-1)

    return run


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    jobs: dict[str, Callable[..., Any]] = {"likelihood": likelihood, "fit": fit, "posterior": posterior}
    print(json.dumps(jobs[sys.argv[1]](*sys.argv[2:])))
