"""Paths with several modes or with no integral: each answer is that of a grid, or the user is told."""

import warnings

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import smcjax as sj
from tests.filters.hard_models import KINDS, Hard, member, on_grid, simulated

KEY, TWISTED = jax.random.key(0), sj.TwistedParticleFilter(100)
SEVERAL_MODES = "several modes"


class Counts(Hard):
    def drifted(self, x, arrays=jnp):
        return x

    def observation(self, x, u):
        return sj.Poisson(jnp.exp(x))


class FoldedCounts(Hard):
    def observation(self, x, u):
        return sj.Poisson(x**2 + 1)


def mirrored(fold=1.0, **settings):
    """A path near 5 of which the square is seen, and whose start hardly tells it from one near -5."""
    model = Hard(first_mean=0.5, first_scale=5.0, fold=fold, noise_scale=0.3, **settings)
    return model, simulated(model, 5.0, np.random.default_rng(0), 100)


def shifted():
    """Heavy tails, and a shift of the level that the first search takes for 30 outliers."""
    rng = np.random.default_rng(0)
    y = np.cumsum(0.1 * rng.normal(size=100)) + 0.2 * rng.standard_t(3, 100)
    y[40:70] += 5
    return Hard(df=3.0, diffuse=True), y


def mean_likelihood(model, y, method, count=16):
    """The log of the mean likelihood of several runs, and its standard error."""
    values = np.array(
        [sj.log_likelihood(model, y, method, key=jax.random.key(at)) for at in range(count)], float
    )
    ratios = np.exp(values - values.max())
    return values.max() + np.log(ratios.mean()), ratios.std(ddof=1) / ratios.mean() / count**0.5


def test_a_log_concave_path_gets_the_twisted_filter_with_no_pilot_and_the_right_likelihood():
    model, y = Counts(step_scale=0.3), np.array([1.0, 0, 3, 2, 9, 14, 0, 2])
    method = sj.choose_method(model, y, purpose="log_likelihood")
    assert jax.tree.structure(method) == jax.tree.structure(TWISTED)
    assert "pilot" not in str(method)
    value, error = mean_likelihood(model, y, method)
    exact = on_grid(model, y, lambda y, x: stats.poisson.logpmf(y, np.exp(x)))
    assert abs(value - exact.log_likelihood) < 4 * error < 0.05


def test_one_of_two_modes_is_not_passed_off_as_the_posterior():
    model, y = mirrored(0.99, diffuse=True)  # with a fold at 0, the first search would start on a saddle
    with pytest.warns(sj.ModelWarning, match=f"{SEVERAL_MODES}.* about 50%"):
        method = sj.choose_method(model, y, purpose="smooth")
    assert "left out a mode" in str(method)
    assert "unbiased" not in str(method)
    with pytest.warns(sj.ModelWarning, match=SEVERAL_MODES):
        value = sj.log_likelihood(model, y, TWISTED, key=KEY)
    assert_allclose(value + np.log(2), on_grid(model, y).log_likelihood, atol=0.1)


@pytest.mark.slow
def test_a_shift_under_heavy_tails_is_followed():
    model, y = shifted()
    assert_allclose(on_grid(model, y).log_likelihood, -293.85, atol=0.01)
    with pytest.warns(sj.ModelWarning, match="best_mode=True"):
        sj.log_likelihood(model, y, TWISTED, key=KEY)
    with warnings.catch_warnings(action="error", category=sj.SmcjaxWarning):
        value, error = mean_likelihood(model, y, None)
    assert abs(value + 293.85) < 4 * error < 0.4


@pytest.mark.slow
@pytest.mark.parametrize("diffuse", [True, pytest.param(False, marks=pytest.mark.exhaustive)])
@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("seed", range(8))
def test_the_choice_is_right_or_says_that_it_is_not(seed, kind, diffuse, request):
    if kind == "wells" and diffuse and seed in (1, 2):
        reason = "1.1 and 0.2 too low: the searches see no other mode, and no filter takes a diffuse start"
        request.applymarker(pytest.mark.xfail(reason=reason))
    model, y = member(kind, seed, diffuse=diffuse)
    with warnings.catch_warnings(record=True, action="always", category=sj.SmcjaxWarning) as caught:
        value, error = mean_likelihood(model, y, sj.choose_method(model, y, purpose="log_likelihood"))
    # Data that the model itself drew, with no fold and no wells, are a healthy run.
    assert not (caught and kind == "heavy tails")
    # A mode of under 5% may be left out.
    assert caught or abs(value - on_grid(model, y).log_likelihood) < 4 * error + 0.05


@pytest.mark.slow
@pytest.mark.exhaustive
def test_a_filter_that_cannot_hold_both_modes_warns_and_a_traced_call_keeps_to_neither():
    with pytest.warns(sj.ModelWarning, match=SEVERAL_MODES):
        sj.choose_method(*mirrored(), purpose="smooth")
    model, y = FoldedCounts(first_mean=0.5, first_scale=5.0), np.random.default_rng(0).poisson(26.0, 30)
    exact = on_grid(model, y, lambda y, x: stats.poisson.logpmf(y, x**2 + 1))
    totals = jax.jit(jax.vmap(lambda model, key: sj.log_likelihood(model, y, key=key), (None, 0)))(
        model, jax.random.split(KEY, 64)
    )
    # The standard error is under 0.03, and one mode alone is 0.6 too low.
    assert_allclose(np.log(np.exp(totals - exact.log_likelihood).mean()), 0, atol=0.12)


@pytest.mark.slow
def test_a_traced_call_with_a_diffuse_start_gives_the_likelihood_or_nan():
    traced = eqx.filter_jit(sj.log_likelihood)
    assert np.isnan(traced(*mirrored(diffuse=True)))
    # The standard error is about 0.2, and the first mode is 22 too low.
    assert_allclose(traced(*shifted()), -293.85, atol=0.8)


def seasonal_counts(seed, rate):
    y = np.random.default_rng(seed).poisson(rate, 40).astype(float)
    return sj.models.Structural(level_variance=0.01, seasonal_variance=0.01, periods=4, family="poisson"), y


@pytest.mark.slow
def test_an_integral_that_does_not_exist_is_told_and_only_then():
    outcomes = set()
    for seed in range(12):
        for rate, winter in ((0.2, None), (5, 0), (1e4, 0), (300, np.nan)):
            model, y = seasonal_counts(seed, rate)
            y[::4] = y[::4] if winter is None else winter
            y[8] = 1 if seed % 3 == 0 else y[8]
            exists = (np.nansum(y.reshape(-1, 4), axis=0) > 0).all()
            outcomes.add(exists)
            if exists:
                assert np.isfinite(sj.log_likelihood(model, y, sj.PathLaplace()))
                continue
            with pytest.raises(ValueError, match=r"integral .* does not exist.*diffuse=False"):
                sj.log_likelihood(model, y, sj.PathLaplace())
    assert outcomes == {True, False}


@pytest.mark.slow
@pytest.mark.exhaustive
def test_every_verb_tells_of_a_missing_integral_and_the_remedy_works():
    y = seasonal_counts(0, 5)[1]
    y[::4] = 0
    model = sj.models.Structural.from_data(y, seasonal=4, family="poisson")
    for verb in (sj.log_likelihood, sj.smooth, sj.fit):
        for method in (None, sj.PathLaplace(), TWISTED):
            with pytest.raises(ValueError, match="does not exist"):
                verb(model, y, method, key=KEY)
    smoothed = eqx.filter_jit(sj.smooth)(model, y)
    assert smoothed.health.is_undetermined
    assert np.isnan(smoothed.mean["level"]).all()
    proper = sj.models.Structural.from_data(y, seasonal=4, family="poisson", diffuse=False)
    assert np.isfinite(sj.log_likelihood(proper, y))


@pytest.mark.slow
@pytest.mark.exhaustive
def test_a_fit_does_not_blame_the_data_for_a_poor_approximation():
    model = sj.models.Structural(level_variance=0.01, observation_variance=0.04, df=3, family="student_t")
    with pytest.warns(sj.ConvergenceWarning, match=r"Laplace approximation .* too poor"):
        fitted = sj.fit(model, shifted()[1])
    assert not fitted.converged
    assert "data do not determine" not in fitted.message
