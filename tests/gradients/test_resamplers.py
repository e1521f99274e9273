"""Soft and kernel resampling have the likelihood and the gradient that their docstrings state."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import smcjax as sj
from smcjax import testing
from smcjax.resampling import Kernel, Soft
from tests.reference import Autoregression, assert_mean_close, exact_autoregression, keys, slope

Y = np.array([1.0, 2.0, np.nan, 2.5])
LONG = [pytest.mark.slow, pytest.mark.exhaustive]


def assert_unbiased(estimate, exact, at):
    """The likelihood and its gradient, which is the score times the likelihood."""
    values, scores = jax.jit(jax.vmap(jax.value_and_grad(estimate), (None, 0)))(jnp.array(at), keys(8000))
    ratios = np.exp(values - exact(at))
    assert_mean_close(ratios, 1.0)
    assert_mean_close(ratios[:, None] * scores, slope(exact, at))


@pytest.mark.parametrize(
    ("alpha", "gradient"),
    [
        pytest.param(0.5, None, marks=pytest.mark.slow),
        pytest.param(0.0, sj.gradients.Naive(), marks=LONG),
        pytest.param(0.5, sj.gradients.Pathwise(), marks=LONG),
        pytest.param(0.5, sj.gradients.PaRIS(), marks=LONG),
        pytest.param(0.5, sj.gradients.Marginal(), marks=LONG),
        pytest.param(0.5, sj.gradients.Variational(), marks=LONG),
    ],
)
def test_soft_resampling_keeps_the_likelihood_and_the_score(alpha, gradient):
    method = sj.ParticleFilter(30, resampler=Soft(alpha), threshold=1, gradient=gradient)
    assert_unbiased(
        lambda point, key: sj.log_likelihood(Autoregression(*point), Y, method, key=key),
        lambda point: exact_autoregression(Y, *point).log_likelihood,
        [0.8, 0.5, 0.7],
    )


def test_soft_resampling_is_finite_where_weights_underflow():
    method = sj.ParticleFilter(500, resampler=Soft(0.5), threshold=1, gradient=sj.gradients.Naive())
    score = jax.grad(lambda r: sj.log_likelihood(Autoregression(r=r), Y, method, key=keys(1)[0]))
    assert np.isfinite(jax.jit(score)(0.01))


@pytest.mark.parametrize(
    "gradient",
    [
        pytest.param(None, marks=pytest.mark.slow),
        pytest.param(sj.gradients.PathSpace(), marks=LONG),
        pytest.param(sj.gradients.Variational(), marks=LONG),
    ],
)
def test_kernel_resampling_filters_the_model_with_the_kernels_noise_added(gradient):
    def estimate(point, key):
        method = sj.ParticleFilter(30, resampler=Kernel(point[3]), threshold=1, gradient=gradient)
        return sj.log_likelihood(Autoregression(*point[:3]), Y, method, key=key)

    def exact(point):
        a, q, r, bandwidth = point
        return exact_autoregression(Y, a, q + (a * bandwidth) ** 2, r).log_likelihood

    assert_unbiased(estimate, exact, [0.8, 0.5, 0.7, 0.4])


@pytest.mark.parametrize(
    "resampler", [Soft(0.3), Soft(1), Kernel([0.1, 2.0])], ids=["soft", "hard", "kernel"]
)
def test_they_keep_the_contract(resampler):
    testing.check_resampler(resampler)


def test_bad_settings_are_refused_by_name():
    with pytest.raises(ValueError, match="alpha must be from 0 to 1"):
        Soft(1.5)
    with pytest.raises(ValueError, match="bandwidth must be finite and positive"):
        Kernel({"x": 1.0, "v": 0.0})
    with pytest.raises(ValueError, match=r"PaRIS.*Kernel replaces"):
        sj.ParticleFilter(10, resampler=Kernel(0.1), gradient=sj.gradients.PaRIS())
    with pytest.raises(ValueError, match="2 entries, but the state has 1"):
        sj.filter(Autoregression(), Y, sj.ParticleFilter(10, resampler=Kernel([1, 2])), key=keys(1)[0])
