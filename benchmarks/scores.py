"""Each score estimator against the exact Kalman score, on a noisy autoregression."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.stats import norm

import smcjax as sj
from benchmarks import _peers
from benchmarks._measure import print_table, timed

POINT = jnp.array([0.8, 0.7, 1.0])
NUM_PARTICLES, NUM_RUNS = 200, 40


class Autoregression(sj.Model):
    """A stationary AR(1) in noise. `point` holds the coefficient and the two standard deviations."""

    point: Array = sj.real()

    def initial(self) -> sj.Normal:
        return sj.Normal(0, self.point[1] / jnp.sqrt(1 - self.point[0] ** 2))

    def transition(self, x: Array, u: None) -> sj.Normal:
        return sj.Normal(self.point[0] * x, self.point[1])

    def observation(self, x: Array, u: None) -> sj.Normal:
        return sj.Normal(x, self.point[2])


def by(method: object) -> Callable[..., Array]:
    return lambda point, y, key: sj.log_likelihood(Autoregression(point), y, method, key=key)


def by_cuthbert(point: Array, y: Array, key: Array) -> Array:
    plain = _peers.Plain(
        lambda key: point[1] / jnp.sqrt(1 - point[0] ** 2) * jax.random.normal(key),
        lambda key, x: point[0] * x + point[1] * jax.random.normal(key),
        lambda y, x: norm.logpdf(y, x, point[2]),
    )
    return _peers.cuthbert_filter(plain, y, key, NUM_PARTICLES, 1.0)


if __name__ == "__main__":
    particles = functools.partial(sj.ParticleFilter, NUM_PARTICLES, threshold=1)
    names = ["PathSpace", "Pathwise", "PaRIS", "Marginal", "Naive"]
    estimators = {name: by(particles(gradient=getattr(sj.gradients, name)())) for name in names}
    estimators |= {
        "OptimalTransport": by(particles(resampler=sj.resampling.OptimalTransport())),
        "cuthbert": by_cuthbert,
    }
    keys, rows = jax.random.split(jax.random.key(1), NUM_RUNS), []
    for num_steps in (100, 1000):
        y = sj.simulate(Autoregression(POINT), num_steps, key=jax.random.key(0))[1]
        exact = jax.grad(by(sj.Kalman()))(POINT, y, None)
        for name, estimator in estimators.items():
            score = functools.partial(jax.jit(jax.grad(estimator)), POINT, y)
            seconds = timed(functools.partial(score, keys[0]), repeats=1).best
            # The slow ones get fewer runs.
            errors = np.array([score(key) - exact for key in keys[: int(np.clip(8 / seconds, 3, NUM_RUNS))]])
            variance = float(errors.var(axis=0, ddof=1).sum())
            bias = f"{np.linalg.norm(errors.mean(axis=0)):.2g} ± {np.sqrt(variance / len(errors)):.2g}"
            rows.append([num_steps, name, len(errors), bias, variance, seconds * 1e3])
    title = f"The score from {NUM_PARTICLES} particles: the length of its bias, and its total variance"
    print_table(title, ["steps", "estimator", "runs", "bias", "variance", "ms"], rows)
