import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import smcjax as sj
from tests.reference import assert_mean_close

# Each family, from a size and a probability, beside SciPy's.
FAMILIES = {
    "normal": (lambda a, p: sj.Normal(a, a * p), lambda a, p: stats.norm(a, a * p)),
    "student": (lambda a, p: sj.StudentT(a + 5, 3, p), lambda a, p: stats.t(a + 5, 3, p)),
    "uniform": (lambda a, p: sj.Uniform(-a, a * p), lambda a, p: stats.uniform(-a, a + a * p)),
    "poisson": (lambda a, p: sj.Poisson(a * p), lambda a, p: stats.poisson(a * p)),
    "binomial": (lambda a, p: sj.Binomial(a, p), lambda a, p: stats.binom(int(a), p)),
    "negative": (
        lambda a, p: sj.NegativeBinomial(a, 5 * p),
        lambda a, p: stats.nbinom(5 * p, 5 * p / (5 * p + a)),
    ),
    "categorical": (lambda a, p: sj.Categorical(jnp.stack([1 - p, p])), lambda a, p: stats.bernoulli(p)),
}
LOG_PROBS = {
    name: jax.jit(lambda a, p, x, ours=ours: ours(a, p).log_prob(x)) for name, (ours, _) in FAMILIES.items()
}
COVARIANCE = np.array([[4.0, 1.0, -0.5], [1.0, 1.0, 0.2], [-0.5, 0.2, 9.0]])


def draws_of(distribution, count=20_000):
    return jax.jit(jax.vmap(lambda index: distribution.sample_at(jax.random.key(0), index)))(
        jnp.arange(count)
    )


@pytest.mark.parametrize("name", FAMILIES)
@settings(derandomize=True, deadline=None, database=None, max_examples=25)
@given(st.sampled_from([1.0, 7.0, 40.0, 1e3, 1e6]), st.floats(0.05, 0.95), st.floats(0.001, 0.999))
def test_log_prob_agrees_with_scipy_in_float32(name, size, probability, level):
    probability = float(np.float32(probability))
    theirs = FAMILIES[name][1](size, probability)
    value = float(np.float32(theirs.ppf(level)))
    exact = theirs.logpdf(value) if hasattr(theirs.dist, "pdf") else theirs.logpmf(value)
    assert LOG_PROBS[name](size, probability, value) == pytest.approx(exact, abs=2e-4 + 5e-8 * size)


@pytest.mark.parametrize("name", FAMILIES)
def test_draws_and_moments_agree_with_scipy(name):
    ours, theirs = (make(12.0, 0.3) for make in FAMILIES[name])
    draws = np.asarray(draws_of(ours))
    points = theirs.ppf([0.05, 0.3, 0.6])
    assert_mean_close(draws[:, None] <= points, theirs.cdf(points))
    np.testing.assert_allclose([ours.mean, ours.covariance[0, 0]], theirs.stats(), rtol=1e-5)


def test_values_outside_the_support_have_no_mass():
    for name, value in [
        ("poisson", -1),
        ("poisson", 0.5),
        ("binomial", 13),
        ("categorical", 2),
        ("uniform", 99),
    ]:
        assert LOG_PROBS[name](12.0, 0.3, float(value)) == -np.inf


def test_a_multivariate_normal_leaves_out_missing_entries():
    distribution = sj.MultivariateNormal([1.0, 2.0, 3.0], COVARIANCE)
    log_prob = jax.jit(lambda value: distribution.observed_log_prob(value))
    assert log_prob(np.array([0, 1.0, 5])) == pytest.approx(
        stats.multivariate_normal([1, 2, 3], COVARIANCE).logpdf([0, 1, 5])
    )
    marginal = stats.multivariate_normal([1, 3], COVARIANCE[::2, ::2])
    assert log_prob(np.array([0, np.nan, 5])) == pytest.approx(marginal.logpdf([0, 5]))
    assert log_prob(np.full(3, np.nan)) == 0


def test_a_rectangular_factor_gives_its_covariance_and_no_density():
    factor = np.array([[0.5], [1.0], [-2.0]])
    distribution = sj.MultivariateNormal(np.zeros(3), factor=factor)
    draws = np.asarray(draws_of(distribution))
    assert_mean_close(draws[:, :, None] * draws[:, None, :], factor @ factor.T)
    assert distribution.has_density is False


@pytest.mark.parametrize("scale", [0.1, 1.2, 1.3, 5.0])
def test_a_wrapped_normal_sums_its_images(scale):
    values = np.array([-3.1, 0.0, 2.5])
    exact = np.log(sum(stats.norm(3.0, scale).pdf(values + 2 * np.pi * turn) for turn in range(-9, 10)))
    assert sj.WrappedNormal(3.0, scale).log_prob(values) == pytest.approx(exact.sum(), rel=1e-5)


def test_a_mixture_in_a_product_has_the_right_density_and_moments():
    mixture = sj.Mixture([0.25, 0.75], [sj.Normal(-2, 1), sj.Uniform(0, 4)])
    product = sj.Product({"level": mixture, "count": sj.Poisson(3)})
    exact = np.log(0.25 * stats.norm(-2).pdf(1) + 0.75 / 4) + stats.poisson(3).logpmf(2)
    assert product.log_prob({"level": 1.0, "count": 2}) == pytest.approx(exact)
    np.testing.assert_allclose(product.covariance, np.diag([3, 4.25]), rtol=1e-5)
    draws = draws_of(product)
    assert_mean_close(np.stack([draws["level"], draws["level"] ** 2, draws["count"]], 1), [1, 5.25, 3])


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: sj.Normal(0, -1), "scale of Normal.* not negative"),
        (lambda: sj.Normal([0, 1], [1, 1, 1]), "do not broadcast"),
        (lambda: sj.Normal([0, 1], 1).log_prob(0.0), "Reshape"),
        (lambda: sj.Uniform(1, 0), "width"),
        (lambda: sj.Binomial(2.5, 0.5), "whole number"),
        (lambda: sj.Categorical([0.5, 0.6]), "sum"),
        (lambda: sj.MultivariateNormal([0, 0], [[1, 2], [2, 1]]), "negative eigenvalue"),
        (lambda: sj.Mixture([1.0], [sj.Normal(0, 1)] * 2), "one probability for each"),
    ],
)
def test_bad_arguments_are_named(make, message):
    with pytest.raises(ValueError, match=message):
        make()
