import runpy
import warnings
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import brentq, minimize

import smcjax as sj
from smcjax._numerics._names import named_leaves
from smcjax._storage._migrations import migrate
from smcjax.learning.likelihood._mcap import adjust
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
        exact_gaussian(y, origin, 0.25, a, 0.25, 1.0, r, u[:, None], filtered=False).log_likelihood
        for y, u in zip(SERIES, INPUTS, strict=True)
    )


START, BOUNDS = Opaque(2.0, 0.0, 5.0), [(0, 9), (0, 1), (0.1, 9)]
MAXIMUM = -minimize(lambda at: -exact_log_likelihood(*at), [4, 0.7, 1], bounds=BOUNDS).fun


def fit(method=None, key=KEY, max_iterations=None, **options):
    settings = {"optimizer": sj.IteratedFiltering(**options), "max_iterations": max_iterations}
    return sj.fit(START, SERIES, method or sj.ParticleFilter(300), key=key, inputs=INPUTS, **settings)


def exact_at(model):
    return exact_log_likelihood(*(float(leaf) for leaf in jax.tree.leaves(model)))


@pytest.mark.slow
def test_it_reaches_the_exact_maximum_and_ranks_its_starts():
    result = fit()
    assert result.converged
    assert result.num_iterations == len(result.trace.log_likelihood) < 300
    assert exact_at(result.model) > MAXIMUM - 0.15
    assert abs(result.log_likelihood - exact_at(result.model)) < 4 * result.log_likelihood_error < 0.5

    starts = result.starts
    ends = np.array([starts.parameters[name] for name in ("origin", "a", "r")], float).T
    exact = [exact_log_likelihood(*end) for end in ends]
    assert np.all(np.diff(starts.log_likelihood) <= 0)
    assert np.all(np.abs(starts.log_likelihood - np.array(exact)) < 4 * starts.log_likelihood_error)
    assert str(starts).splitlines()[1].split()[0] == f"{starts.log_likelihood[0]:.2f}"


@pytest.mark.slow
def test_a_walk_too_short_to_arrive_is_not_called_converged():
    for key in jax.random.split(KEY, 3):
        with warnings.catch_warnings(action="ignore"):
            result = fit(key=key, scale=0.002, cooling=0.5)
        assert not result.converged or exact_at(result.model) > MAXIMUM - 1


@pytest.mark.slow
def test_one_round_is_no_evidence_and_every_pass_is_reported():
    seen, options = [], {"key": KEY, "inputs": INPUTS, "max_iterations": 25}
    options |= {"optimizer": sj.IteratedFiltering(), "progress": lambda count, value: seen.append(count)}
    with pytest.warns(sj.ConvergenceWarning, match="did not converge in 25"):
        sj.fit(START, SERIES, sj.ParticleFilter(300), **options)
    assert seen == list(range(1, 26))


@pytest.mark.slow
@pytest.mark.exhaustive
def test_it_runs_under_jit_and_vmap_with_one_start():
    results = jax.jit(jax.vmap(lambda key: fit(key=key, starts=1)))(jax.random.split(KEY, 2))
    assert results.converged.all()
    assert np.all(results.num_iterations >= 90)
    for row in range(2):
        assert exact_at(jax.tree.map(lambda leaf, row=row: leaf[row], results.model)) > MAXIMUM - 0.3


class TwoPeaks(sj.Model):
    """The peak near -1 is lower, and the model is not valid above 3."""

    place: jax.Array = sj.real()

    def initial(self):
        return sj.Normal(0, 1)

    def transition(self, x, u):
        return sj.Normal(0, 1)

    def observation(self, x, u):
        return sj.Normal(
            jnp.stack([self.place**2, self.place]), jnp.array([0.1, 2]) + 0 * jnp.sqrt(3 - self.place)
        )


@pytest.mark.slow
def test_the_best_start_wins_and_one_that_is_not_valid_is_passed_over():
    def fit_from(start, *others):
        optimizer = sj.IteratedFiltering(scale=0.1, starts=[TwoPeaks(other) for other in others])
        return sj.fit(TwoPeaks(start), np.ones((10, 2)), sj.ParticleFilter(100), key=KEY, optimizer=optimizer)

    assert fit_from(-1.5, -0.7, -2, -1).model.place == pytest.approx(-1, abs=0.02)
    result = fit_from(-1.5, -0.7, 9, 1.5)
    assert result.converged
    assert result.model.place == pytest.approx(1, abs=0.02)
    with pytest.raises(ValueError, match=r"TwoPeaks\.observation"):
        fit_from(9, -0.7, 1, 1.5)


@pytest.mark.slow
def test_a_likelihood_too_noisy_to_rank_by_is_not_called_converged():
    truth = sj.models.LocalLevel(1, 0.01, initial_variance=1)
    y, options = sj.simulate(truth, 60, key=KEY)[1], {"key": KEY, "frozen": "observation_variance"}
    with pytest.warns(sj.SmcjaxWarning) as caught:
        result = sj.fit(truth, y, sj.ParticleFilter(10), optimizer=sj.IteratedFiltering(), **options)
    assert not result.converged
    assert "more particles" in str(caught[0].message)


@pytest.mark.slow
@pytest.mark.parametrize("noise", [0.25, 1.0])
def test_an_adjusted_interval_allows_for_the_noise_of_the_profile(noise):
    """Data put the peak of a profile at a standard normal distance from the truth, 0."""
    rng, places, found = np.random.default_rng(0), np.linspace(-3.5, 3.5, 20), []
    for peak in rng.normal(size=200):
        fitted = adjust(
            1e3 + 0.01 * (peak + places), -1e4 - places**2 / 2 + noise * rng.normal(size=20), 1.96
        )
        found.append(
            [(value - 1e3) / 0.01 for value in (fitted.lower, fitted.upper, fitted.peak - 0.01 * peak)]
        )
        found[-1] += [fitted.peak_error / 0.01, fitted.cutoff]
    lower, upper, misses, errors, cutoffs = np.array(found).T
    assert np.mean((lower < 0) & (upper > 0)) > 0.95 - 3 * np.sqrt(0.05 * 0.95 / 200)
    assert np.median(errors) == pytest.approx(np.median(np.abs(misses)) / 0.6745, rel=0.3)
    # The cutoff grows by the variance of the vertex of a local quadratic, in units of the statistical one.
    weights = np.maximum(1 - np.abs(places / (0.75 * 3.5)) ** 3, 0) ** 1.5
    bends, slopes, _ = np.polyfit(
        places, noise * rng.normal(size=(20, 2000)) - places[:, None] ** 2 / 2, 2, w=weights
    )
    if noise < 1:  # the delta method is of first order in the noise
        assert np.mean(cutoffs) / 1.9208 - 1 == pytest.approx(np.var(slopes / bends / 2), rel=0.2)
    exact = adjust(places, -((places - 0.4) ** 2) / 2, 1.96)
    assert_allclose([exact.lower, exact.upper, exact.cutoff], [-1.56, 2.36, 1.9208], atol=1e-3)


@pytest.mark.slow
@pytest.mark.exhaustive
@pytest.mark.parametrize(("name", "column"), [("r", 2), ("a", 1)])
def test_a_profile_by_iterated_filtering_is_that_of_the_exact_likelihood(name, column):
    def profile(value):
        others = [np.delete(rows, column, axis=0) for rows in ([4, 0.7, 1], BOUNDS)]
        return -minimize(
            lambda at: -exact_log_likelihood(*np.insert(at, column, value)), others[0], bounds=others[1]
        ).fun

    options = {"key": KEY, "inputs": INPUTS, "optimizer": sj.IteratedFiltering()}
    found = sj.profile_likelihood(START, SERIES, sj.ParticleFilter(300), name, **options)
    ends = [
        brentq(lambda at: profile(at) - MAXIMUM + 1.9207, found.estimate, end, rtol=1e-3)
        for end in BOUNDS[column]
    ]
    assert_allclose([found.lower, found.upper], ends, atol=0.05 * (ends[1] - ends[0]))
    assert profile(found.estimate) > MAXIMUM - 0.05
    assert 1.92 < found.cutoff < 2.1
    assert 0 < found.estimate_error < 0.05 * (ends[1] - ends[0])
    is_used = np.isfinite(found.smoothed)
    assert_allclose(
        found.smoothed[is_used][::4], [profile(at) for at in found.values[is_used][::4]], atol=0.3
    )


@pytest.mark.slow
@pytest.mark.exhaustive
def test_a_profile_by_particle_gradients_is_the_kalman_filters():
    model = sj.models.LocalLevel(1, 2, initial_variance=4)
    y = sj.simulate(model, 50, key=KEY)[1]
    exact = sj.profile_likelihood(model, y, sj.Kalman(), "state_variance")
    found = sj.profile_likelihood(model, y, sj.ParticleFilter(200), "state_variance", key=KEY, num_points=10)
    ends = np.log([exact.lower, exact.upper])
    assert exact.cutoff is None
    assert_allclose(np.log([found.lower, found.upper]), ends, atol=0.05 * np.ptp(ends))


def test_results_saved_before_the_ranking_and_the_adjustment_still_open():
    profile = sj.Profile(*np.ones((3, 2)), 1.0, 0.0, 2.0, np.ones(2), np.float64(2), np.float64(0.1))
    like = {"fit": fit(), "profile": profile}
    added = ("fit.starts", "profile.smoothed", "profile.cutoff", "profile.estimate_error")
    leaves = named_leaves(like)
    old = {name: leaf for name, leaf in leaves.items() if not name.startswith(added)}
    assert len(old) == len(leaves) - 8
    assert migrate(old, 2, like).keys() == leaves.keys()


def test_bad_options_name_the_fix():
    with pytest.raises(ValueError, match="Did you mean 'origin'"):
        fit(scale={"orign": 0.1})
    with pytest.raises(TypeError, match=r"needs a plain sj\.ParticleFilter"):
        fit(sj.Kalman())
    with pytest.raises(ValueError, match="cooling must be above 0"):
        sj.IteratedFiltering(cooling=0)
    with pytest.raises(ValueError, match="starts must be an integer of at least 1"):
        sj.IteratedFiltering(starts=0)
    with pytest.raises(TypeError, match=r"starts\[0\] must be of the class Opaque"):
        fit(starts=[TwoPeaks(1.0)])
    with pytest.raises(ValueError, match="num_points must be an integer of at least 10"):
        sj.profile_likelihood(START, SERIES, sj.ParticleFilter(9), "a", key=KEY, inputs=INPUTS, num_points=3)


@pytest.mark.slow
@pytest.mark.exhaustive
def test_the_epidemic_example_fits_as_well_as_the_truth():
    example = runpy.run_path(str(Path(__file__).parents[2] / "examples" / "epidemic.py"))
    start, fitted, truth = example["main"](num_particles=200, num_passes=60)
    assert start < truth - 20
    assert fitted > truth - 2


@pytest.mark.slow
@pytest.mark.exhaustive
def test_a_filter_that_has_lost_the_epidemic_finds_it_or_does_not_converge():
    def fit_from(infection_rate, reporting_probability, max_iterations):
        start = sj.models.SIR(infection_rate, 0.45, reporting_probability, 50, population=20_000)
        options = {"frozen": ("recovery_rate", "concentration"), "max_iterations": max_iterations}
        optimizer = sj.IteratedFiltering(scale=0.1)
        with warnings.catch_warnings(action="ignore"):
            return sj.fit(start, reports, sj.ParticleFilter(200), key=KEY, optimizer=optimizer, **options)

    # The first start burns out at once, and a short walk can settle where the epidemic never begins.
    reports = np.round(800 * np.exp(-(((np.arange(35) - 18) / 5.5) ** 2)) + 5)
    lost, near = fit_from(1.5, 0.7, 60), fit_from(0.9, 0.5, 60)
    assert near.converged
    assert not lost.converged or lost.log_likelihood > near.log_likelihood - 1
