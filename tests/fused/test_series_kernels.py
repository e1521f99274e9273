"""The Kalman and finite-state filters, with a thread for each series."""

import itertools

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import smcjax as sj
from tests.fused.helpers import assert_same
from tests.reference import Autoregression, Drifting, TwoStates, exact_gaussian

Y = np.array([0.3, -1.2, np.nan, 2.5, 1.9, 0.1, -0.4, 3.0])


@pytest.mark.parametrize("size", [3, pytest.param(8, marks=[pytest.mark.slow, pytest.mark.exhaustive])])
def test_the_kalman_filter_is_exact(size, dtype):
    rng = np.random.default_rng(0)
    F, roots, H = 0.9 * np.linalg.qr(rng.normal(size=(size, size)))[0], *rng.normal(size=(2, size, size))
    Q, R, mean = roots[:, :2] @ roots[:, :2].T, np.eye(size) + 0.3, np.full(size, 20.0)
    ys = 5 * rng.normal(size=(3, 10, size))
    ys[:, 2], ys[1, 4, :2] = np.nan, np.nan
    model = sj.models.LinearGaussian(F, Q, H, R, mean, np.eye(size))
    runs = jax.vmap(lambda y: sj.filter(model, y, sj.Kalman(fused=True)))(ys)
    assert runs.execution.kernel == "series"
    tolerance = 3e4 * np.finfo(dtype).eps
    for at, y in enumerate(ys):
        exact = exact_gaussian(y, mean, np.eye(size), F, Q, H, R)
        for own, right in zip((runs.log_likelihood, runs.mean, runs.variance), exact, strict=False):
            assert_allclose(own[at], right, rtol=tolerance, atol=tolerance)


@pytest.mark.slow
@pytest.mark.exhaustive
def test_inputs_a_history_and_derivatives_are_those_of_xla(float64):
    inputs = np.linspace(-0.5, 0.5, 8)
    y = np.array(sj.simulate(Drifting(), 8, key=jax.random.key(0), inputs=inputs)[1])
    y[3, 1] = np.nan

    def outputs(fused):
        def loss(model):
            run = sj.filter(model, y, sj.Kalman(fused=fused), inputs=inputs, history=True)
            return run.log_likelihood + run.mean[4, 0] + run.variance.sum(), run

        return jax.jit(jax.grad(loss, has_aux=True))(Drifting())

    assert_same(outputs(True), outputs(False), 1e-9)


@pytest.mark.slow
@pytest.mark.exhaustive
def test_a_panel_a_smoother_and_a_fit(float64):
    panel = sj.Panel([Y, Y[:5] + 1])

    def outputs(method):
        fitted = sj.fit(Autoregression(0.5), panel, method, frozen="r")
        return (
            fitted.model,
            sj.filter(fitted.model, panel, method)[1],
            sj.smooth(fitted.model, Y, method).mean,
        )

    found = outputs(sj.Kalman(fused=True))
    assert found[1].execution.kernel == "series"
    assert_same(found, outputs(sj.Kalman()), 1e-4)


@pytest.mark.slow
def test_a_diffuse_start_is_that_of_xla(float64):
    model = sj.models.Structural.from_data(Y, seasonal=3)
    runs = [sj.filter(model, Y, sj.Kalman(fused=fused)) for fused in (True, False)]

    def comparable(run):
        # While a part is still flat, rounding decides at which step a residual is counted. It also decides
        # the signs of the rows that a QR factorisation leaves.
        run = eqx.tree_at(lambda run: run.health.innovation, run, replace_fn=jnp.sum)
        return eqx.tree_at(lambda run: run.state._evidence.rows, run, replace_fn=lambda rows: rows.T @ rows)

    assert_same(*map(comparable, runs), 1e-6)


def test_finite_states_against_all_the_paths():
    y = np.array([0, 1, 1, np.nan, 0, 0])

    def exact(stay):
        paths = np.array(list(itertools.product([0, 1], repeat=len(y))))
        moves = np.where(paths[:, 1:] == paths[:, :-1], stay, 1 - stay).prod(axis=1)
        return np.log(0.5 * moves @ np.where(np.isnan(y), 1, np.where(paths == y, 0.8, 0.2)).prod(axis=1))

    def run(stay):
        found = sj.filter(TwoStates(stay), y, sj.FiniteState(fused=True))
        assert found.execution.kernel == "series"
        return found.log_likelihood

    value, slope = jax.jit(jax.value_and_grad(run))(jnp.array(0.9))
    assert_allclose([value, slope], [exact(0.9), (exact(0.9001) - exact(0.8999)) / 2e-4], rtol=1e-4)
