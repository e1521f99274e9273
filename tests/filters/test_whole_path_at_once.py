"""The accelerator's forms of the whole-path sweeps, run on a CPU beside the loops that they stand for."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import smcjax as sj
from smcjax._numerics import _recurrences
from smcjax._numerics._angles import wrap
from smcjax._numerics.cpu import as_on_accelerator
from smcjax.filters.whole_path import _riccati, _rollout
from tests.filters.test_whole_path import Bent
from tests.reference import Drifting, drifting_series, exact_drifting

pytestmark = pytest.mark.slow
KEY = jax.random.key(0)


@pytest.fixture
def no_loop(monkeypatch):
    """NaN in place of the loop that serves when the passes do not settle, which would hide any fault."""

    def refine(linearise, correct, guess, in_turn, max_passes):
        return _recurrences.refine(linearise, correct, guess, lambda: jnp.nan * guess, max_passes)

    monkeypatch.setattr(_riccati, "refine", refine)
    monkeypatch.setattr(_rollout, "refine", refine)


def both_forms(function, *arguments):
    in_turn = jax.jit(function)(*arguments)
    with as_on_accelerator():
        return jax.jit(function)(*arguments), in_turn


def awkward_curvatures(size, num_steps=70):
    """Far-apart units, a flat start, and steps that are concave or singular until their future is known."""
    rng, eye = np.random.default_rng(0), np.eye(size)
    units = np.geomspace(1e-3, 1e3, size)
    dynamics = eye + 0.1 * rng.normal(size=(num_steps, size, size))
    jacobian = units[:, None] * np.concatenate([dynamics / units, np.broadcast_to(eye, dynamics.shape)], 2)
    move = np.tile(np.diag(np.repeat([0.0, 1.0], size)), (num_steps, 1, 1))
    seen = np.full(num_steps, 30.0)
    seen[[10, 20, 30]] = -1.0, -1.1, -0.999
    seen[40:60] = seen[0] = move[0] = jacobian[0, :, :size] = 0
    seen_curvature = seen[:, None, None] * np.diag(units**-2)
    jacobian[[11, 21, 31], :, :size] *= 2
    return _riccati.Curvatures(*map(jnp.asarray, (move, seen_curvature, jacobian)))


@pytest.mark.usefixtures("no_loop")
@pytest.mark.parametrize("size", [2, 9])
def test_the_scan_passes_steps_that_are_not_convex_by_themselves(size):
    found, right = both_forms(lambda rows: _riccati.factorise(rows).future, awkward_curvatures(size))
    scales = np.sqrt(np.abs(np.diagonal(right[:-1], axis1=1, axis2=2)))
    assert np.all(np.abs(found - right)[:-1] <= 1e-4 * scales[:, :, None] * scales[:, None])


@pytest.mark.usefixtures("no_loop", "float64")
def test_the_scan_has_the_loops_second_derivatives_and_tells_a_saddle():
    rows = awkward_curvatures(1)

    def volume(at):
        roots = _riccati.factorise(_riccati.Curvatures(*(part * at[n] for n, part in enumerate(rows)))).root
        return jnp.log(roots).sum()

    def along(at):
        return jax.grad(lambda at: jax.grad(volume)(at) @ jnp.array([1.0, -2.0, 0.5]))(at), volume(at)

    found, right = both_forms(jax.vmap(along), jnp.array([[1.0, 1.0, 1.0], [1.0, 50.0, 1.0]]))
    assert_allclose(found[0][0], right[0][0], rtol=1e-9, equal_nan=False)
    assert np.isnan(found[1]).tolist() == np.isnan(right[1]).tolist() == [False, True]


@pytest.mark.usefixtures("no_loop")
def test_a_driven_pendulum_that_goes_round_is_rolled_out_at_once():
    period, drive = jnp.array([2 * np.pi, np.inf]), 0.3 * jnp.arange(300.0)

    def step(x, phase):
        speed = 1000 + 0.5 * (x[1] - 1000) + 0.2 * jnp.sin(phase - x[0]) + 0.15
        return wrap(jnp.stack([x[0] + (speed - 1000), speed]), period)

    guess = jnp.stack([drive + 1, jnp.full(300, 1000.0)], axis=1)
    found, right = both_forms(lambda: _rollout.roll_out(step, jnp.array([0.0, 1000.0]), drive, guess, period))
    assert np.abs(wrap(found - right, period)).max() < 1e-3
    assert np.abs(found[:, 0]).max() < 3.1416


def test_chaos_is_left_to_the_loop():
    guess = jnp.full((500, 1), 0.3)
    states, _ = both_forms(
        lambda: _rollout.roll_out(lambda x, _: 4 * x * (1 - x), guess[0], guess, guess, None)
    )
    assert_allclose(states[1:], 4 * states[:-1] * (1 - states[:-1]), atol=1e-5, equal_nan=False)


@pytest.mark.exhaustive
@pytest.mark.usefixtures("no_loop")
def test_the_twisted_likelihood_and_its_gradient_are_the_cpus():
    model, method = Bent(), sj.TwistedParticleFilter(10, resample_every=2, threshold=0)
    y = 1.3 + 0.4 * np.random.default_rng(0).normal(size=60)
    y[[5, 40, 41, 50]] = 7, 2.9, np.nan, -0.5
    found, right = both_forms(jax.value_and_grad(lambda at: sj.log_likelihood(at, y, method, key=KEY)), model)
    assert_allclose(found[0], right[0], rtol=1e-5, equal_nan=False)
    assert_allclose(jax.tree.leaves(found[1]), jax.tree.leaves(right[1]), rtol=2e-3, equal_nan=False)


@pytest.mark.usefixtures("no_loop")
def test_the_smoother_is_exact_on_a_panel_far_from_zero():
    (y, u), cuts = drifting_series(), [slice(None), slice(2, 3), slice(1, 5)]
    panel, inputs = sj.Panel([y[cut] for cut in cuts]), [u[cut] for cut in cuts]
    with as_on_accelerator():
        smoothed = sj.smooth(Drifting(), panel, sj.PathLaplace(), key=KEY, inputs=inputs, num_paths=4000)
    for found, cut in zip(smoothed, cuts, strict=True):
        exact = exact_drifting(y[cut], u[cut])
        assert_allclose(found.log_likelihood, exact.log_likelihood, atol=2e-3)
        assert_allclose(found.mean, exact.smoothed_mean, atol=1e-3)
        assert_allclose(found.variance, exact.smoothed_variance, rtol=1e-3)
        paths = found.paths.swapaxes(0, 1).reshape(4000, -1)
        assert_allclose(np.cov(paths.T), exact.smoothed_covariance, atol=0.05)
