"""The library under a user's own JAX settings, and what it compiles."""

import os
import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import smcjax as sj
from tests.reference import Autoregression, Drifting, TwoStates, drifting_series

ROOT, Y, EXACT = Path(__file__).parents[1], [1, 2, 3], -5.231598


def run_verbs(key):
    model, (y, u) = Autoregression(), drifting_series()
    assert_allclose(sj.fit(Autoregression(q=0.1), Y, sj.Kalman(), frozen=("a", "q")).model.r, 0.95, atol=0.02)
    assert_allclose(sj.log_likelihood(model, Y, sj.ParticleFilter(2000), key=key), EXACT, atol=0.2)
    for method in (sj.Kalman(), sj.ParticleFilter(50, gradient=sj.gradients.PaRIS())):
        score = jax.grad(lambda model, method=method: sj.log_likelihood(model, y, method, key=key, inputs=u))(
            Drifting()
        )
        assert np.isfinite(score.noise).all()
    assert np.isfinite(jax.grad(sj.log_likelihood)(TwoStates(), [0, 1], sj.ParticleFilter(50), key=key).stay)
    assert np.isfinite(sj.diagnostics.residuals(model, Y, sj.Kalman())).all()
    assert sj.smooth(model, Y, sj.Kalman(), key=key).paths.shape == (3, 100)
    assert (
        sj.resampling.residual(key, [0, 1]).tolist()
        == sj.resampling.stratified(key, [0, 1]).tolist()
        == [1, 1]
    )
    for law in (
        sj.Poisson(2),
        sj.Binomial(3, 0.5),
        sj.StudentT(4, 0, 1),
        sj.MultivariateNormal(0, np.eye(2)),
        sj.WrappedNormal(0, 1),
    ):
        assert np.isfinite(law.observed_log_prob(law.sample(key)))
    with pytest.raises(ValueError, match="gave NaN at step 2"):
        sj.filter(Drifting(), y, sj.Kalman(), inputs=np.where(np.arange(6) == 2, np.nan, u))


@pytest.mark.slow
@pytest.mark.exhaustive
@pytest.mark.filterwarnings("ignore::smcjax.SmcjaxWarning")
def test_strict_promotion():
    with jax.numpy_dtype_promotion("strict"):
        run_verbs(jax.random.key(0))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::smcjax.SmcjaxWarning")
def test_another_generator():
    with jax.default_prng_impl("rbg"):
        run_verbs(jax.random.PRNGKey(0))


def run_alone(program):
    """In a process with two CPU devices and the compiler's default flags."""
    environment = {name: value for name, value in os.environ.items() if name != "XLA_FLAGS"}
    environment["JAX_PLATFORMS"] = "cpu"
    start = "import jax; jax.config.update('jax_num_cpu_devices', 2)\nimport numpy as np, smcjax as sj\n"
    subprocess.run([sys.executable, "-c", start + program], cwd=ROOT, env=environment, check=True)


@pytest.mark.slow
@pytest.mark.exhaustive
def test_a_mesh_that_is_set():
    run_alone("""
mesh = jax.make_mesh((2,), ("i",))
with jax.set_mesh(mesh):
    model, key = sj.models.LocalLevel(1, 1, 0, 1), jax.random.key(0)
    total = lambda model: sj.log_likelihood(model, [1, 2, 3], sj.ParticleFilter(4000, mesh=mesh), key=key)
    value, score = jax.jit(jax.value_and_grad(total))(model)
    assert abs(total(model) + 5.2316) < 0.2 and abs(value + 5.2316) < 0.2
    assert np.isfinite(score.state_variance)
    assert sj.fit(model, [1, 2, 3, 1, 2], sj.Kalman(), frozen="state_variance").converged
""")


@pytest.mark.slow
@pytest.mark.exhaustive
def test_memory_is_asked_of_the_device_that_the_job_runs_on():
    run_alone("""
import pytest
from smcjax._numerics import _memory
first, second = jax.devices()
_memory._capacity_of = {first: 1e12, second: 1e3}.get
model, y, key = sj.models.LocalLevel(1, 1, 0, 1), np.ones(3), jax.random.key(0)
run = lambda model: sj.filter(model, y, sj.ParticleFilter(1000), key=key)
run(model)
with pytest.raises(MemoryError):
    run(jax.device_put(model, second))
with jax.default_device(second):
    assert run(jax.device_put(model, first)).mean.devices() == {first}
    with pytest.raises(MemoryError):
        run(model)
""")


@pytest.mark.slow
@pytest.mark.exhaustive
def test_a_product_mapped_over_many_vectors_and_summed_is_not_miscompiled():
    run_alone("""
rng = np.random.default_rng(0)
jax.config.update("jax_enable_x64", True)
for size, count in [(3, 20_000), (5, 20_000), (6, 20_000), (7, 15_000), (20, 40_000)]:
    factor, values = np.eye(size) + 0.1 * rng.normal(size=(size, size)), rng.normal(size=(count, size))
    law = sj.MultivariateNormal(0, factor=factor)
    found = jax.jit(jax.vmap(sj.MultivariateNormal.log_prob, (None, 0)))(law, values)
    squares = (np.linalg.solve(factor, values.T) ** 2).sum(axis=0)
    exact = -squares / 2 - np.linalg.slogdet(factor * (2 * np.pi) ** 0.5)[1]
    np.testing.assert_allclose(found, exact, rtol=1e-2)
""")


@pytest.mark.slow
@pytest.mark.exhaustive
def test_too_many_columns_for_a_capped_process_are_refused_at_once(tmp_path):
    np.savetxt(
        tmp_path / "wide.csv", np.random.default_rng(0).normal(size=(4, 6000)), fmt="%.2f", delimiter=","
    )
    run_alone(f"""
import contextlib, io, os, resource
from smcjax.cli import main
os.chdir(r"{tmp_path}")
jax.devices()
resource.setrlimit(resource.RLIMIT_DATA, (3 * 10**9, resource.RLIM_INFINITY))
with contextlib.redirect_stderr(io.StringIO()) as text:
    status = main(["filter", "wide.csv", "--model", "local-level", "--out", "out"])
assert status and "covariances of 6,000 entries" in " ".join(text.getvalue().split()), text.getvalue()
""")


KEY = jax.random.key(0)
CALLS = {
    **{
        name: lambda name=name: getattr(sj.resampling, name)(KEY, jnp.ones(100))
        for name in ("systematic", "stratified", "residual", "multinomial")
    },
    "wrapped": lambda: sj.WrappedNormal(0, 1).log_prob(1),
    "gaps": lambda: sj.MultivariateNormal(0, np.eye(2)).observed_log_prob(jnp.array([1, jnp.nan])),
    "counts": lambda: sj.NegativeBinomial(3, 2).sample(KEY),
    "state": lambda: sj.filter(Autoregression(), Y, sj.ParticleFilter(100), key=KEY).state.sample(KEY, 5),
    "smooth": lambda: sj.smooth(Autoregression(), Y, sj.Kalman()),
    "fit": lambda: sj.fit(Autoregression(), Y, sj.Kalman(), frozen=("a", "r")),
}


@pytest.mark.filterwarnings("ignore::smcjax.SmcjaxWarning")
@pytest.mark.parametrize("call", CALLS.values(), ids=CALLS)
def test_a_second_call_compiles_nothing(call, caplog):
    with jax.log_compiles():
        jax.jit(lambda: 0)()
        assert "Compiling" in caplog.text
        call()
        caplog.clear()
        call()
    assert "Compiling" not in caplog.text


def test_every_loop_carries_its_test_as_a_flag():
    users = [
        path.name for path in ROOT.glob("smcjax/**/*.py") if "lax.while_loop(" in path.read_text("utf-8")
    ]
    assert users == ["_loop.py"]
