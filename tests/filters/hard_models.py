"""Scalar models whose paths have several modes, and a filter and smoother on a grid that sees them all."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from scipy import stats

import smcjax as sj


class Hard(sj.Model):
    """One compiled program for the whole family: the parameters choose the member.

    The state drifts into wells at -1 and 1 with strength `pull`. The observation is centred on the state, or
    with `fold` = 1 on its square, and has Student t noise.
    """

    first_mean: jax.Array = sj.real(default=0.0)
    first_scale: jax.Array = sj.positive(default=1.0)
    pull: jax.Array = sj.real(default=0.0)
    step_scale: jax.Array = sj.positive(default=0.1)
    fold: jax.Array = sj.real(default=0.0)
    df: jax.Array = sj.positive(default=1000.0)
    noise_scale: jax.Array = sj.positive(default=0.2)
    diffuse: bool = eqx.field(static=True, default=False)

    def drifted(self, x, arrays=jnp):
        return x + self.pull * (arrays.tanh(2 * x) - x)

    def centre(self, x):
        return x + self.fold * (x**2 - x)

    def initial(self):
        return sj.Diffuse() if self.diffuse else sj.Normal(self.first_mean, self.first_scale)

    def transition(self, x, u):
        return sj.Normal(self.drifted(x), self.step_scale)

    def observation(self, x, u):
        return sj.StudentT(self.df, self.centre(x), self.noise_scale)


class OnGrid(NamedTuple):
    log_likelihood: float
    mean: np.ndarray
    deviation: np.ndarray


def on_grid(model, y, log_density=None, reach=9.0, size=901):
    """The log-likelihood and the smoothed moments. `log_density(y, x)` replaces that of the observations."""
    model = jax.tree.map(float, model)
    grid, width = np.linspace(-reach, reach, size, retstep=True)
    kernel = width * stats.norm.pdf(grid[None], model.drifted(grid, np)[:, None], model.step_scale)
    log_density = log_density or (
        lambda y, x: stats.t.logpdf(y, model.df, model.centre(x), model.noise_scale)
    )
    likelihoods = np.exp(log_density(np.asarray(y, float)[:, None], grid[None]))
    first = np.ones(size) if model.diffuse else stats.norm.pdf(grid, model.first_mean, model.first_scale)
    predicted, filtered, total = width * first, [], 0.0
    for likelihood in likelihoods:
        joint = predicted * likelihood
        total += np.log(joint.sum())
        filtered.append(joint / joint.sum())
        predicted = filtered[-1] @ kernel
    later = [np.ones(size)]
    for likelihood in likelihoods[:0:-1]:
        message = kernel @ (likelihood * later[0])
        later.insert(0, message / message.max())
    smoothed = np.multiply(filtered, later)
    smoothed /= smoothed.sum(axis=1, keepdims=True)
    mean = smoothed @ grid
    return OnGrid(total, mean, np.sqrt(smoothed @ grid**2 - mean**2))


def simulated(model, first, rng, num_steps):
    model, path = jax.tree.map(float, model), [first]
    for noise in rng.normal(size=num_steps - 1):
        path.append(model.drifted(path[-1], np) + model.step_scale * noise)
    return model.centre(np.array(path)) + model.noise_scale * rng.standard_t(model.df, num_steps)


KINDS = ("folded", "folded near zero", "heavy tails", "shift", "outliers", "wells", "folded wells")


def member(kind, seed, *, diffuse=False, num_steps=100):
    """A model of this kind with random parameters, and its data."""
    rng = np.random.default_rng([seed, KINDS.index(kind)])
    between = rng.uniform
    if kind == "folded":
        first = between(2, 5)
        settings = {"first_mean": between(0, 3), "first_scale": between(1, 5), "fold": 1, "noise_scale": 0.5}
    elif kind == "folded near zero":
        first = between(0.5, 1.5)
        settings = {"first_mean": first, "first_scale": 0.1, "fold": 1, "noise_scale": between(0.1, 0.4)}
    elif "wells" in kind:
        first = 1.0
        settings = {
            "pull": between(0.2, 0.6),
            "step_scale": between(0.15, 0.35),
            "noise_scale": between(0.3, 1.5),
        }
        settings |= {"fold": between(0.9, 1.0)} if kind == "folded wells" else {}
    else:
        first, settings = 0.0, {"df": between(2, 5), "step_scale": between(0.07, 0.15)}
    model = Hard(**settings, diffuse=diffuse)
    y, start = simulated(model, first, rng, num_steps), rng.integers(10, num_steps // 2)
    if kind == "shift":
        y[start : start + rng.integers(15, 45)] += between(3, 6)
    if kind == "outliers":
        for begin in (start, start + num_steps // 3):
            y[begin : begin + rng.integers(2, 16)] += rng.choice([-1, 1]) * between(1.5, 4)
    return model, y
