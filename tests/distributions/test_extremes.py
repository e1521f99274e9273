"""Densities, their derivatives, draws and moments, from tiny to huge parameters, against mpmath and SciPy."""

import itertools

import jax
import mpmath
import numpy as np
import pytest
from mpmath import log, loggamma
from scipy import stats

import smcjax as sj

SIZES = [1e-6, 1e-2, 0.7, 4.0, 40.0, 3e3, 5e6, 1e10]


def poisson(y, rate):
    return y * log(rate) - rate - loggamma(y + 1)


def negative_binomial(y, rate, c):
    return (
        loggamma(y + c) - loggamma(c) - loggamma(y + 1) + c * log(c / (c + rate)) + y * log(rate / (c + rate))
    )


def binomial(y, logit, n):
    return (
        loggamma(n + 1)
        - loggamma(y + 1)
        - loggamma(n - y + 1)
        + y * logit
        - n * mpmath.log1p(mpmath.exp(logit))
    )


def student(y, df, scale):
    constant = loggamma((df + 1) / 2) - loggamma(df / 2) - log(df * mpmath.pi) / 2 - log(scale)
    return constant - (df + 1) / 2 * mpmath.log1p((y / scale) ** 2 / df)


def normal(y, scale):
    return -((y / scale) ** 2 + log(2 * mpmath.pi)) / 2 - log(scale)


# The law, its exact log density, SciPy's law, the parameters' values, and how many of them have derivatives.
FAMILIES = {
    "poisson": (sj.Poisson, poisson, stats.poisson, [SIZES], 1),
    "negative-binomial": (
        sj.NegativeBinomial,
        negative_binomial,
        lambda rate, c: stats.nbinom(c, c / (c + rate)),
        [SIZES[:-1], SIZES[1:]],
        2,
    ),
    "binomial": (
        lambda logit, n: sj.Binomial(n, logits=logit),
        binomial,
        lambda logit, n: stats.binom(int(n), 1 / (1 + np.exp(-logit))),
        [[-18.0, -3.0, 0.2, 12.0], [1, 50, 1e4, 1.6e7]],
        1,
    ),
    "student": (
        lambda df, scale: sj.StudentT(df, 0, scale),
        student,
        lambda df, scale: stats.t(df, 0, scale),
        [SIZES[2:], SIZES[::3]],
        2,
    ),
    "normal": (lambda scale: sj.Normal(0, scale), normal, lambda scale: stats.norm(0, scale), [SIZES], 1),
}


@pytest.mark.parametrize("name", FAMILIES)
def test_the_density_and_its_derivatives_keep_their_digits(name):
    law, exact, scipy_law, values, num_smooth = FAMILIES[name]
    ours = jax.jit(jax.value_and_grad(lambda at, y: law(*at).log_prob(y)))
    faults = []
    for at in itertools.product(*values):
        at = np.array(at, np.float32)
        point = [mpmath.mpf(float(one)) for one in at]
        for y in scipy_law(*at.astype(float)).ppf([0.001, 0.5, 0.97]).astype(np.float32):
            with mpmath.workdps(50):
                right = float(exact(mpmath.mpf(float(y)), *point))
                orders = np.eye(len(at), dtype=int)[:num_smooth].tolist()
                slopes = [
                    float(mpmath.diff(lambda *moved, y=y: exact(mpmath.mpf(float(y)), *moved), point, order))
                    for order in orders
                ]
            value, gradient = ours(at, y)
            # Per unit of a parameter's logarithm, or of a logit. One rounding of a parameter moves a slope by
            # this much.
            units = np.ones(1) if name == "binomial" else at[:num_smooth]
            allowed = 2e-3 + 4e-7 * (abs(y) if name in ("poisson", "negative-binomial", "binomial") else 0)
            errors = np.abs(gradient[:num_smooth] - np.array(slopes)) * units - 1e-3 * np.abs(slopes) * units
            if not (
                abs(value - right) < 2e-3 + 2e-4 * abs(right) + 1e-6 * abs(y) ** 0.5 * (allowed > 2e-3)
                and np.all(errors < allowed)
            ):
                faults.append((at.tolist(), float(y), float(value), right, gradient.tolist(), slopes))
    assert not faults


def test_the_slope_of_a_large_negative_binomial():
    assert jax.grad(lambda c: sj.NegativeBinomial(5e6, c).log_prob(5e6))(4.0) == pytest.approx(
        0.130177, abs=2e-5
    )


@pytest.mark.parametrize("name", FAMILIES)
def test_the_moments_are_scipys(name):
    law, _, scipy_law, values, _ = FAMILIES[name]
    for at in itertools.product(*values):
        # SciPy holds the negative binomial by a probability, which rounds to 1.
        if not (name == "student" and at[0] <= 2) and not (
            name == "negative-binomial" and at[1] > 1e11 * at[0]
        ):
            found, right = law(*at), scipy_law(*at)
            np.testing.assert_allclose(
                [found.mean, found.covariance[0, 0]], [right.mean(), right.var()], rtol=1e-3
            )


@pytest.mark.parametrize("name", ["student", "normal"])
def test_the_draws_are_scipys(name):
    law, _, scipy_law, values, _ = FAMILIES[name]
    draw = jax.jit(jax.vmap(lambda at, index: law(*at).sample_at(jax.random.key(0), index), (None, 0)))
    for at in itertools.product(*values):
        assert stats.kstest(draw(np.array(at), np.arange(20_000)), scipy_law(*at).cdf).pvalue > 1e-3
