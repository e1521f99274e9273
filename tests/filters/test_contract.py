"""What every method promises, on one model that varies in time and has gaps."""

import chex
import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import smcjax as sj
from smcjax.testing import check_method
from tests.devices.lowering import assert_lowers
from tests.reference import Drifting, drifting_series, exact_drifting

KEY = jax.random.key(0)
Y, U = drifting_series()
WHITENER = np.linalg.inv(np.linalg.cholesky([[1.0, 0.4], [0.4, 2.0]]))
METHODS = {
    "kalman": sj.Kalman(),
    "unscented": sj.UnscentedKalman(),
    "ensemble": sj.EnsembleKalman(1500),
    "transform": sj.EnsembleKalman(1500, update="transform"),
    "local-ensemble": sj.EnsembleKalman(1500, localisation=np.ones((2, 2))),
    "bootstrap": sj.ParticleFilter(1500),
    "linearised": sj.ParticleFilter(1500, proposal=sj.proposals.Linearised()),
    "laplace": sj.ParticleFilter(1500, proposal=sj.proposals.Laplace()),
    "flow": sj.ParticleFilter(1500, proposal=sj.proposals.EDH()),
    # Only with everything sampled does it aim at the exact answer.
    "mode-tracking": sj.ParticleFilter(1500, proposal=sj.proposals.ModeTracking(sampled=2)),
    "local-flow": sj.ParticleFilter(1500, proposal=sj.proposals.LEDH()),
    "unweighted-flow": sj.FlowFilter(1500),
    "resample-move": sj.ParticleFilter(1500, move=sj.kernels.MALA()),
    "homotopy": sj.ParticleFilter(1500, move=sj.moves.DriftHomotopy(sj.kernels.MALA())),
    "mcmc": sj.SequentialMCMC(1500),
    "rao-blackwellised": sj.RaoBlackwellised(1500, linear=[0]),
    "block": sj.BlockParticleFilter(1500, blocks=2),
}
each_method = pytest.mark.parametrize("method", METHODS.values(), ids=METHODS)


@pytest.fixture(autouse=True)
def unoptimised():
    """These programs are large, and run for six steps."""
    jax.config.update("jax_disable_most_optimizations", True)
    yield
    jax.config.update("jax_disable_most_optimizations", False)


class Entrywise(Drifting):
    """The block filter needs independent readings, so these are those of `Drifting`, whitened."""

    def observation(self, x, u):
        return sj.Normal(WHITENER @ super().observation(x, u).mean, self.sensor_scale)


def problem(method, ys):
    """The model's class and its observations."""
    if not isinstance(method, sj.BlockParticleFilter):
        return Drifting, ys
    # The whitener is triangular, so a second entry may be missing alone.
    whitened = np.stack([WHITENER[0, 0] * ys[..., 0], ys @ WHITENER[1]], axis=-1)
    return Entrywise, whitened


def assert_near(result, exact):
    assert_allclose((result.mean - exact.mean) / np.sqrt(exact.variance), 0, atol=0.3)
    assert_allclose(result.variance, exact.variance, rtol=0.3)
    if result.log_likelihood is not None:
        assert_allclose(result.log_likelihood, exact.log_likelihood, atol=0.5)
    assert result.failed_at == -1


def row(tree, index):
    return jax.tree.map(lambda leaf: np.asarray(leaf)[index], tree)


@pytest.mark.slow
@pytest.mark.exhaustive(but=["kalman", "unscented", "ensemble", "transform"])
@each_method
def test_under_jit_and_vmap_it_is_right_resumes_and_compiles_once(method):
    chex.clear_trace_counter()

    @jax.jit
    @chex.assert_max_traces(n=1)
    def run(model, states, ys, u):
        return jax.vmap(
            lambda state, y: sj.filter(model, y, method, key=KEY, inputs=u, state=state, history=True)
        )(states, ys)

    fresh = jax.tree.map(lambda leaf: np.stack([leaf, leaf]), method.init(Drifting()))
    ys = np.stack([Y, Y + np.array([0.5, -1])])
    family, seen = problem(method, ys)
    for damping in (0.5, 0.8):
        whole = run(family(damping), fresh, seen, U)
        for series in range(2):
            assert_near(row(whole, series), exact_drifting(ys[series], U, damping))
    # The rows after the first three only keep the shapes the same.
    resumed = run(family(), row(whole.history, np.s_[:, 2]), np.roll(seen, -3, axis=1), np.roll(U, -3))
    np.testing.assert_array_equal(resumed.mean[:, :3], whole.mean[:, 3:])
    if method.has_likelihood:
        np.testing.assert_array_equal(resumed.history.log_likelihood[:, 2], whole.log_likelihood)


@pytest.mark.slow
@pytest.mark.exhaustive(but=["kalman", "unscented", "transform"])
@each_method
@pytest.mark.usefixtures("float64")
def test_in_float64_it_is_right_and_lowers_for_accelerators(method):
    family, seen = problem(method, Y)
    run = jax.jit(lambda y: sj.filter(family(), y, method, key=KEY, inputs=U))
    result = run(seen)
    assert result.mean.dtype == np.float64
    assert_near(result, exact_drifting(Y, U))
    assert_lowers(run, seen)


@pytest.mark.slow
@pytest.mark.exhaustive(but=["kalman", "ensemble", "transform", "local-ensemble", "unweighted-flow"])
@each_method
def test_it_passes_the_public_check(method):
    check_method(method, num_runs=8)


@pytest.mark.slow
def test_streaming_steps_compile_once_and_match_the_filter():
    traces = []

    class Counted(Drifting):
        def observation(self, x, u):
            traces.append(x)
            return super().observation(x, u)

    method = METHODS["bootstrap"]
    state, _ = method.step(Counted(), method.init(Counted()), Y[0], U[0], key=KEY)
    count = len(traces)
    for y, u in zip(Y[1:], U[1:], strict=True):
        state, estimate = method.step(Counted(), state, y, u, key=KEY)
    for scale in range(1, 100):
        method.step(Counted(sensor_scale=scale), state, Y[0], U[0], key=KEY)
    assert len(traces) == count
    result = sj.filter(Counted(), Y, method, key=KEY, inputs=U)
    assert_allclose(
        [state.log_likelihood, *estimate.mean], [result.log_likelihood, *result.mean[-1]], rtol=1e-3
    )
    count = len(traces)
    for scale in (2, 2.5, np.float64(3)):
        sj.filter(Counted(sensor_scale=scale), Y, method, key=KEY, inputs=U)
    assert len(traces) == count
