import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
import statsmodels.api as sm
from numpy.testing import assert_allclose

import smcjax as sj
from smcjax.learning import _host_terms
from smcjax.learning._problem import Problem
from smcjax.learning.likelihood.search._reverse_scores import whitening_axes


class Regression(sj.Model):
    coefficients: jax.Array = sj.real()
    variance: jax.Array = sj.positive()

    def initial(self):
        return sj.Normal(0.0, jnp.sqrt(self.variance))

    def transition(self, x, u):
        return sj.Normal(0 * x, jnp.sqrt(self.variance))

    def observation(self, x, u):
        return sj.Normal(x + jnp.sum(u * self.coefficients), 0.0)


@pytest.mark.slow
def test_seventy_coefficients_in_any_units_have_the_errors_of_least_squares():
    rng = np.random.default_rng(0)
    units = 10 ** rng.uniform(-3, 3, 70)
    design = (rng.normal(size=(400, 70)) + rng.normal(size=(400, 1))) * units
    y = design @ (rng.normal(size=70) / units) + 2 * rng.normal(size=400)
    fit, exact = (
        sj.fit(Regression(np.zeros(70), 100.0), y, sj.Kalman(), inputs=design),
        sm.OLS(y, design).fit(),
    )
    assert fit.converged
    assert fit.health.ok
    assert_allclose(fit.log_likelihood, exact.llf, atol=5e-3)
    assert_allclose((fit.model.coefficients - exact.params) / exact.bse, 0, atol=0.05)
    assert_allclose(fit.standard_error.coefficients, exact.bse * np.sqrt(330 / 400), rtol=0.02)


@pytest.mark.slow
@pytest.mark.exhaustive
def test_many_series_are_fitted_as_each_is_alone():
    series = np.random.default_rng(0).normal(size=(2, 3, 60))
    series = series[0].cumsum(axis=1) + np.arange(1, 4)[:, None] * series[1]

    def fit(y):
        return sj.fit(sj.models.Structural.from_data(y), y, sj.Kalman())

    together, alone = jax.vmap(fit)(series), fit(series[2])
    assert_allclose(together.model.level_variance[2], alone.model.level_variance, rtol=0.01)
    assert_allclose(together.standard_error.level_variance[2], alone.standard_error.level_variance, rtol=0.01)


class Correlated(sj.Model):
    """A vector autoregression that is seen with no noise, so that least squares gives its maximum."""

    matrix: jax.Array = sj.real()
    covariance: jax.Array = sj.covariance()

    def initial(self):
        return sj.Normal(jnp.zeros(7), 10.0)

    def transition(self, x, u):
        return sj.MultivariateNormal(self.matrix @ x, self.covariance)

    def observation(self, x, u):
        return sj.Normal(x, 0.0)


@pytest.mark.slow
@pytest.mark.exhaustive
def test_series_that_move_together_are_fitted_in_few_iterations_with_the_errors_of_least_squares():
    rng, y = np.random.default_rng(0), np.zeros((250, 7))
    for step in range(1, len(y)):
        y[step] = 0.6 * y[step - 1] + rng.normal() + 0.15 * rng.normal(size=7)
    fit = sj.fit(Correlated(0.5 * np.eye(7), np.diag(y.var(axis=0))), y, sj.Kalman())
    matrix = np.linalg.lstsq(y[:-1], y[1:])[0].T
    residuals = y[1:] - y[:-1] @ matrix.T
    errors = np.sqrt(np.outer(np.mean(residuals**2, axis=0), np.diag(np.linalg.inv(y[:-1].T @ y[:-1]))))
    assert fit.converged
    assert fit.num_iterations < 150
    assert_allclose((fit.model.matrix - matrix) / errors, 0, atol=0.05)
    assert_allclose(fit.standard_error.matrix, errors, rtol=0.02)


def test_the_axes_whiten_a_regression_with_a_late_covariate_and_a_held_one(monkeypatch):
    rng = np.random.default_rng(0)
    design = (rng.normal(size=(2000, 4)) + 30 * rng.normal(size=(2000, 1))) * [1, 1e3, 1e-3, 1]
    design = np.column_stack([design, np.arange(2000) > 1900])
    model = Regression(np.zeros(5), 4.0)
    problem, _ = Problem.prepare(model, 2 * rng.normal(size=2000), sj.Kalman(), design, None, ())
    exact = scipy.linalg.block_diag(design.T @ design / 4, 1000)
    is_held = np.arange(6) == 3
    monkeypatch.setattr(_host_terms, "_MAX_GUESS_PRODUCTS", 10**6)  # under a quarter of the steps
    axes = whitening_axes(problem, problem.space.coordinates(model), np.diag(exact), is_held)
    assert_allclose([axes[3], axes[:, 3]], [is_held, is_held], atol=1e-5)
    # The diagonal alone leaves eigenvalues near 0.001.
    assert_allclose(np.linalg.eigvalsh(axes[:, ~is_held].T @ exact @ axes[:, ~is_held]), 1, atol=0.3)
