import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest
from scipy import integrate, special, stats

import smcjax as sj
from smcjax.distributions._inverse_gaussian import log_quantile, quantile_table
from tests.reference import assert_mean_close, keys, slope

LOC, SKEW = np.array([50.0, -3.0, 0.5]), np.array([0.8, -0.4, 0.1])
DISPERSION = np.array([[2.0, 0.7, -0.3], [0.7, 1.0, 0.2], [-0.3, 0.2, 0.5]])
MIXING = {
    (-3.5, 7.0, 0.0): stats.invgamma(3.5, scale=3.5),
    (-0.25, 0.5, 0.0): stats.invgamma(0.25, scale=0.25),
    (2.0, 0.0, 3.0): stats.gamma(2.0, scale=2 / 3),
    (-0.5, 2.0, 0.5): stats.invgauss(1.0, scale=2.0),
}


@pytest.mark.parametrize(("x64", "tolerance"), [(True, 1e-10), (False, 2e-5)])
def test_log_bessel_k_and_both_derivatives_agree_with_mpmath(x64, tolerance):
    grid = np.meshgrid([0.0, 0.3, -2.5, 75.5, -515.5, 600.25], [1e-6, 0.07, 3.3, 90.0, 2e4])
    orders, xs = (axis.ravel() for axis in grid)
    with mpmath.workdps(40):

        def exact(order, x):
            order, x, step = mpmath.mpf(order), mpmath.mpf(x), mpmath.mpf("1e-12")
            value = mpmath.besselk(order, x)
            by_order = mpmath.log(mpmath.besselk(order + step, x) / value) / step
            return mpmath.log(value), by_order, order / x - mpmath.besselk(order + 1, x) / value

        expected = np.array([exact(*pair) for pair in zip(orders, xs, strict=True)], dtype=float)
    with jax.enable_x64(x64):
        value, slopes = jax.jit(jax.vmap(jax.value_and_grad(sj.log_bessel_k, (0, 1))))(orders, xs)
    np.testing.assert_allclose(np.stack([value, *slopes], axis=1), expected, rtol=tolerance, atol=tolerance)


@pytest.mark.parametrize("mixing", MIXING)
def test_the_density_is_the_normal_mixture_with_and_without_gaps(mixing, float64):
    order, chi, psi = mixing
    distribution = sj.GeneralisedHyperbolic(LOC, DISPERSION, SKEW, order=order, chi=chi, psi=psi)
    for value in LOC + np.array([[3.0, -2.0, 1.0], [-1.0, np.nan, 2.0]]):
        seen = ~np.isnan(value)

        def joint(log_w, value=value, seen=seen):
            w = np.exp(log_w)
            normal = stats.multivariate_normal((LOC + w * SKEW)[seen], w * DISPERSION[np.ix_(seen, seen)])
            return normal.pdf(value[seen]) * MIXING[mixing].pdf(w) * w

        expected = np.log(integrate.fixed_quad(np.vectorize(joint), -4, 6, n=100)[0])
        found = jax.jit(sj.GeneralisedHyperbolic.observed_log_prob)(distribution, value)
        assert found == pytest.approx(expected, abs=1e-7)


@pytest.mark.parametrize("mixing", MIXING)
def test_the_mixing_variable_has_the_right_quantiles(mixing):
    normals = np.linspace(-5.9, 5.9, 41)
    table = quantile_table(*jnp.array(mixing))
    law = MIXING[mixing]
    expected = np.where(normals < 0, law.ppf(stats.norm.cdf(normals)), law.isf(stats.norm.sf(normals)))
    found = jax.jit(jax.vmap(log_quantile, (None, 0)))(table, normals)
    np.testing.assert_allclose(found, np.log(expected), atol=1e-5, rtol=1e-5)


def test_draws_have_the_stated_moments():
    distribution = sj.SkewedT(12.0, LOC, DISPERSION, SKEW)
    mean, covariance = LOC + 1.2 * SKEW, 1.2 * DISPERSION + 0.36 * np.outer(SKEW, SKEW)
    np.testing.assert_allclose(distribution.mean, mean, rtol=1e-5)
    np.testing.assert_allclose(distribution.covariance, covariance, atol=1e-4)
    errors = jax.jit(jax.vmap(distribution.sample))(keys(50_000)) - mean
    assert_mean_close(errors, 0.0)
    assert_mean_close(errors[:, :, None] * errors[:, None, :], covariance)


@pytest.mark.slow
def test_with_no_skew_it_is_the_student_t_in_value_and_slope_at_a_thousand_dimensions():
    value = np.random.default_rng(0).normal(size=1000)

    def exact(df):
        return stats.multivariate_t(shape=np.eye(1000), df=df[0]).logpdf(value)

    found = jax.jit(jax.value_and_grad(lambda df, eye: sj.SkewedT(df, 0.0, eye).log_prob(value)))(
        7.0, np.eye(1000)
    )
    np.testing.assert_allclose(found, [exact([7.0]), slope(exact, [7.0], 1e-3)[0]], atol=1e-3)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: sj.SkewedT(0, LOC, DISPERSION), "df of SkewedT"),
        (lambda: sj.SkewedT(5, LOC, np.ones(3)), r"dispersion of shape \(d, d\)"),
        (lambda: sj.SkewedT(5, LOC, DISPERSION, [1.0, 2.0]), r"skew of shape \(d,\)"),
        (lambda: sj.SkewedT([5, 6, 7], LOC, DISPERSION), "one mixing law"),
        (lambda: sj.GeneralisedHyperbolic(LOC, DISPERSION, order=1, chi=1, psi=0), "order < 0 if psi is 0"),
        (lambda: sj.log_bessel_k(1.0, 0.0), "positive"),
    ],
)
def test_bad_arguments_are_named(build, message):
    with pytest.raises(ValueError, match=message):
        build()


def test_many_values_at_once_agree_with_scipy():
    """On CPU a sum of thousands of terms goes to another part of the compiler than one of a few."""
    x = np.geomspace(0.1, 50, 500)
    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(lambda x: sj.log_bessel_k(2.5, x))))(jnp.asarray(x))
    np.testing.assert_allclose(values, np.log(special.kv(2.5, x)), atol=1e-4)
    np.testing.assert_allclose(slopes, special.kvp(2.5, x) / special.kv(2.5, x), rtol=1e-3)

    law, points = sj.SkewedT(3.0, 0.0, jnp.eye(1), 2.0), np.linspace(-3, 10, 500)
    mixing = stats.invgamma(1.5, scale=1.5)
    exact, _ = integrate.quad_vec(lambda w: stats.norm.pdf(points, 2 * w, w**0.5) * mixing.pdf(w), 0, 100)
    found = jax.jit(jax.vmap(law.log_prob))(jnp.asarray(points)[:, None])
    np.testing.assert_allclose(found, np.log(exact), atol=1e-3)
