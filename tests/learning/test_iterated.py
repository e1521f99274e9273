import runpy
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import minimize

import smcjax as sj
from tests.reference import exact_gaussian

KEY = jax.random.key(0)


class Opaque(sj.Model):
    """An autoregression that can only be simulated. `origin` is read by the initial law alone."""

    origin: jax.Array = sj.real()
    a: jax.Array = sj.interval(-1, 1)
    r: jax.Array = sj.positive()

    def initial(self):
        return sj.Normal(self.origin, 0.5)

    def transition(self, x, u):
        return sj.Simulator(lambda key: self.a * x + u + sj.Normal(0, 0.5).sample(key))

    def observation(self, x, u):
        return sj.Normal(x, jnp.sqrt(self.r))


def two_series():
    rng, series, inputs = np.random.default_rng(0), [], []
    for length in (18, 12):
        u, x = rng.normal(size=length), np.full(length, 4 + 0.5 * rng.normal())
        for t in range(1, length):
            x[t] = 0.7 * x[t - 1] + u[t] + 0.5 * rng.normal()
        series.append(np.where(np.arange(length) == 5, np.nan, x + rng.normal(size=length)))
        inputs.append(u)
    return series, inputs


SERIES, INPUTS = two_series()


def exact_log_likelihood(origin, a, r):
    return sum(
        exact_gaussian(y, origin, 0.25, a, 0.25, 1.0, r, u[:, None]).log_likelihood
        for y, u in zip(SERIES, INPUTS, strict=True)
    )


def fit(method=None, **options):
    optimizer, method = sj.IteratedFiltering(**options), method or sj.ParticleFilter(1000)
    return sj.fit(Opaque(2.0, 0.0, 5.0), SERIES, method, key=KEY, inputs=INPUTS, optimizer=optimizer)


@pytest.mark.slow
def test_it_reaches_the_exact_maximum():
    best = minimize(lambda at: -exact_log_likelihood(*at), [4, 0.7, 1], bounds=[(0, 9), (0, 1), (0.1, 9)])
    result = fit()
    reached = exact_log_likelihood(*(float(leaf) for leaf in jax.tree.leaves(result.model)))
    assert result.converged
    assert reached > -best.fun - 0.15
    assert abs(result.log_likelihood - reached) < 0.75


def test_a_walk_too_short_to_arrive_does_not_converge():
    with pytest.warns(UserWarning, match="did not converge"):
        assert not fit(scale=0.02, cooling=0.5).converged


def test_bad_options_name_the_fix():
    with pytest.raises(ValueError, match="Did you mean 'origin'"):
        fit(scale={"orign": 0.1})
    with pytest.raises(TypeError, match=r"needs a plain sj\.ParticleFilter"):
        fit(sj.Kalman())
    with pytest.raises(ValueError, match="cooling must be above 0"):
        sj.IteratedFiltering(cooling=0)


@pytest.mark.slow
def test_the_epidemic_example_fits_as_well_as_the_truth():
    example = runpy.run_path(str(Path(__file__).parents[2] / "examples" / "epidemic.py"))
    start, fitted, truth = example["main"](num_particles=200, num_passes=60)
    assert start < truth - 20
    assert fitted > truth - 2


def test_a_filter_that_has_lost_the_epidemic_does_not_converge():
    # The start burns out at once. With so short a walk the swarm settles where the epidemic never begins.
    reports = np.round(800 * np.exp(-(((np.arange(35) - 18) / 5.5) ** 2)) + 5)
    start = sj.models.SIR(1.5, 0.45, 0.7, 50, population=20_000)
    options = {"key": KEY, "frozen": ("recovery_rate", "concentration"), "max_iterations": 60}
    with pytest.warns(UserWarning, match="did not converge"):
        result = sj.fit(
            start, reports, sj.ParticleFilter(200), optimizer=sj.IteratedFiltering(scale=0.1), **options
        )
    assert result.trace.log_likelihood[-1] < -500
