import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.stats import norm

import smcjax as sj
from experiments._quadrature import exact_double_well
from tests.reference import (
    Autoregression,
    Drifting,
    assert_mean_close,
    drifting_series,
    exact_gaussian,
    keys,
    slope,
)

KEY = jax.random.key(0)
PLAIN_WALK = sj.kernels.RandomWalk(metric=sj.kernels.ConstantMetric(), step_size=0.5)


class Steered(Autoregression):
    """Its inputs are a push, which the first step lacks, and the sensor's gain."""

    def transition(self, x, u):
        return sj.Normal(0.9 * x + u["push"], 0.4)

    def observation(self, x, u):
        return sj.Normal(u["gain"] * x, 0.6)


@pytest.mark.slow
@pytest.mark.exhaustive
def test_a_tuned_kernel_leaves_the_likelihood_unbiased_with_gaps_and_inputs():
    y = np.array([0.4, 5.5, np.nan, -1.0, 9.0, 2.5])
    u = {"push": np.array([np.nan, 2, -1, 0.5, 3, -2]), "gain": np.array([1, 2, 1, -0.5, 2, 1.5])}
    exact = exact_gaussian(y, 0.0, 1.0, 0.9, 0.16, u["gain"][:, None, None], 0.36, u["push"][:, None])
    kernel = sj.kernels.RandomWalk(metric=sj.kernels.FisherMetric())
    method = sj.ParticleFilter(8, move=sj.moves.ResampleMove(kernel, num_moves=2, window=3, inputs_like=u))
    results = jax.jit(jax.vmap(lambda key: sj.filter(Steered(), y, method, key=key, inputs=u)))(keys(2000))
    ratios = np.exp(results.log_likelihood - exact.log_likelihood)
    assert ratios.std() < 1.5
    assert_mean_close(ratios, 1.0)
    assert_mean_close(ratios * (results.mean[:, -1] - exact.mean[-1]), 0.0)
    assert_array_equal(results.diagnostics["window"][0], [1, 2, 3, 3, 3, 3])
    # With the right metric the target is standard normal, for which this is the best step.
    assert_allclose(results.diagnostics["step_size"][:, -1].mean(), 2.38 / 3**0.5, rtol=0.15)


class Cart(sj.Model):
    """A dict of two entries with noise of rank 1, so the first step has more coordinates than the others."""

    push: jax.Array = sj.positive(default=0.7)

    def initial(self):
        return sj.Product({"position": sj.Normal(50.0, self.push), "speed": sj.Normal(1.0, 1.0)})

    def transition(self, x, u):
        def drift(x):
            return {"position": x["speed"], "speed": -0.1 * x["speed"]}

        return sj.EulerMaruyama(x, drift, factor=jnp.array([[0.0], [self.push]]), num_substeps=1)

    def observation(self, x, u):
        return sj.Normal(x["position"], 0.5)


def exact_cart(y, push=0.7):
    noise = np.diag([0.0, push**2])
    return exact_gaussian(
        y, [50.0, 1.0], np.diag([push**2, 1.0]), [[1, 1], [0, 0.9]], noise, [[1.0, 0.0]], 0.25
    )


@pytest.mark.slow
@pytest.mark.exhaustive
def test_the_homotopy_and_its_score_are_unbiased_on_a_pytree_with_singular_noise():
    y = np.array([50.5, 51.0, np.nan, 55.0, 55.5, 54.5])
    exact = exact_cart(y)
    move = sj.moves.DriftHomotopy(
        PLAIN_WALK, drift=lambda model, x, y, u: -0.4, levels=[0.1, 0.4, 1.0], num_moves=2, window=3
    )
    method = sj.ParticleFilter(16, move=move, threshold=0.9)

    def run(model, key):
        result = sj.filter(model, y, method, key=key)
        return result.log_likelihood, result

    scores, results = jax.jit(
        lambda: jax.lax.map(lambda key: jax.jacfwd(run, has_aux=True)(Cart(), key), keys(3000))
    )()
    ratios = np.exp(results.log_likelihood - exact.log_likelihood)
    assert_mean_close(ratios, 1.0)
    assert_mean_close(ratios * (results.mean["speed"][:, -1] - exact.mean[-1, 1]), 0.0)
    assert_mean_close(
        ratios * (scores.push - slope(lambda at: exact_cart(y, *at).log_likelihood, [0.7])), 0.0
    )
    assert results.diagnostics["resampled"].any()


@pytest.mark.slow
def test_a_jump_of_the_rugged_well_has_its_likelihood():
    # Under the filter, the state before the jump is 5 deviations from where it turns out to have been.
    y = np.array([1.0, 1.0, 1.0, 1.0, -1.0, -1.0])
    exact = exact_double_well(y, [0.1] * 6, noise=0.25, sensor=0.05**0.5, roughness=0.1)
    kernel = sj.kernels.BlockGibbs(block_size=1)
    move = sj.moves.DriftHomotopy(kernel, window=4, num_moves=2, ess_fraction=0.97)
    model, method = sj.models.DoubleWell(roughness=0.1), sj.ParticleFilter(100, move=move)
    results = [sj.filter(model, y, method, key=key) for key in keys(4)]
    # A run's error has a deviation of about 1. With no window it falls about 10 short.
    assert abs(np.mean([result.log_likelihood for result in results]) - exact.log_likelihood) < 2.5
    assert_array_equal(results[0].diagnostics["window"], [1, 2, 3, 4, 4, 4])


class Gated(Autoregression):
    def observation(self, x, u):
        return sj.Uniform(x - 3 * self.r, x + 3 * self.r)


WINDOWED = sj.ParticleFilter(4000, move=sj.moves.ResampleMove(PLAIN_WALK, num_moves=4, window=3))


@pytest.mark.slow
@pytest.mark.exhaustive
def test_a_run_resumes_and_the_window_starts_again_if_the_model_or_the_particles_change():
    y, model = np.array([0.5, 2.0, 3.5, 1.0]), Gated()
    first = sj.filter(model, y[:2], WINDOWED, key=KEY)

    def resumed(model, state):
        return sj.filter(model, y[2:], WINDOWED, key=KEY, state=state)

    second = resumed(model, first.state)
    assert_array_equal(second.diagnostics["window"], [3, 3])
    shifted = first.state.replace(particles=first.state.particles + 1)
    for changed, state in [(dataclasses.replace(model, a=0.5), first.state), (model, shifted)]:
        result = resumed(changed, state)
        assert_array_equal(result.diagnostics["window"], [1, 2])
        # The chance of each parent's child to fall within the gate, which is 6 wide.
        low, high = (y[2] + edge - changed.a * np.asarray(state.particles) for edge in (-3, 3))
        chance = np.mean(norm.cdf(high) - norm.cdf(low))
        assert_allclose(6 * np.exp(result.log_likelihood_increments[0]), chance, atol=0.03)

    # The filter goes on as if an impossible observation were missing.
    broken, gapped = (sj.filter(model, [0.5, value], WINDOWED, key=KEY) for value in (500.0, np.nan))
    assert broken.failed_at == 1
    assert_allclose(resumed(model, broken.state).mean, resumed(model, gapped.state).mean, atol=0.15)


def test_what_needs_fixed_parents_is_refused():
    with pytest.raises(ValueError, match="PaRIS takes as fixed"):
        sj.ParticleFilter(10, move=WINDOWED.move, gradient=sj.gradients.PaRIS())
    assert WINDOWED._preferring(sj.gradients.PaRIS()).gradient is None
    for options in ({}, {"lag": 2}):
        with pytest.raises(TypeError, match=r"cannot smooth\. Smooth with window=1"):
            WINDOWED.smooth(Gated(), None, KEY, **options)


def test_a_window_asks_for_the_shape_of_the_inputs():
    y, u = drifting_series()
    with pytest.raises(TypeError, match=r"Drifting needs inputs.*inputs_like=inputs"):
        sj.filter(Drifting(), y, WINDOWED, key=KEY, inputs=u)
    with pytest.raises(ValueError, match=r"room for inputs like None.*inputs_like=inputs"):
        sj.filter(Gated(), y[:, 0], WINDOWED, key=KEY, inputs=u)
    with pytest.raises(ValueError, match="time axis"):
        sj.moves.ResampleMove(PLAIN_WALK, window=2, inputs_like=0.5)
    with pytest.raises(ValueError, match="window"):
        sj.moves.DriftHomotopy(PLAIN_WALK, window=0)
