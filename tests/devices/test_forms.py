"""The forms that an accelerator takes, run on any device, against the CPU's own and against exact answers."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import smcjax as sj
from smcjax._numerics import _loop, _random, samplers
from smcjax._numerics.cpu import as_on_accelerator, by_platform, sparse_cond
from smcjax.kernels._metrics import ridged_cholesky
from smcjax.learning.posterior import _importance
from smcjax.models import _flows
from tests.reference import Drifting, assert_mean_close, drifting_series, exact_drifting, exact_gaussian, keys

KEY, CPU = jax.random.key(0), jax.devices("cpu")[0]
Y, U = drifting_series()


def in_both_forms(function, *arguments):
    compiled = jax.jit(function)
    with jax.default_device(CPU):
        on_cpu = compiled(*arguments)
    with as_on_accelerator():
        return compiled(*arguments), on_cpu


def assert_trees_close(found, expected, **tolerances):
    jax.tree.map(lambda *pair: assert_allclose(*pair, **tolerances), found, expected)


def test_the_form_follows_the_platform_even_in_a_cached_program():
    assert in_both_forms(lambda: by_platform(cpu=lambda: 0, accelerator=lambda: 1)) == (1, 0)


def test_a_plug_in_with_no_device_leaves_the_choice_to_the_compiler(monkeypatch):
    monkeypatch.setattr("smcjax._numerics._platform._has_plugin", lambda: True)
    monkeypatch.setattr(jax, "default_backend", lambda: "cpu")
    which = jax.jit(lambda x: by_platform(x, cpu=jnp.sin, accelerator=jnp.cos))
    assert which(jax.device_put(0.0, CPU)) == 0
    for_gpu = which.trace(0.0).lower(lowering_platforms=("cuda",)).as_text()
    assert "cosine" in for_gpu
    assert "stablehlo.sine" not in for_gpu


@pytest.mark.usefixtures("float64")
@pytest.mark.parametrize(("num_steps", "tape"), [(1, 2**27), (5, 2**27), (38, 1)])
@pytest.mark.parametrize("peels", [False, True])
def test_the_time_loop_and_its_derivative(num_steps, tape, peels, monkeypatch):
    monkeypatch.setattr(_loop, "_TAPE_BYTES", tape)

    def total(scan, rate, rows):
        def step(carry, row):
            value = _loop.keep(jnp.sin(rate * carry[0] + row[0]))
            return (value, carry[1] + row[1]), (value * carry[1], row[1] > 2)

        last, (values, flags) = scan(step, (jnp.ones(3), jnp.array(0)), (rows, jnp.arange(num_steps)))
        return jnp.sum(values**2) + last[0].sum(), (values, flags, last)

    def ours(step, carry, rows):
        return _loop.scan(step, carry, rows, later=step if peels else None)

    run = jax.jit(jax.value_and_grad(total, (1, 2), has_aux=True), static_argnums=0)
    rows = np.linspace(0, 1, num_steps)
    with as_on_accelerator():
        found = run(ours, 0.7, rows)
    assert_trees_close(found, run(jax.lax.scan, 0.7, rows), rtol=1e-12)


@pytest.mark.slow
@pytest.mark.exhaustive
@pytest.mark.usefixtures("float64")
def test_a_particle_filter_resumes_and_has_the_same_values_and_gradient():
    method = sj.ParticleFilter(301)

    def run(model):
        first = sj.filter(model, Y[:3], method, key=KEY, inputs=U[:3])
        rest = sj.filter(model, Y[3:], method, key=KEY, inputs=U[3:], state=first.state, history=True)
        return rest.log_likelihood, (first.mean, rest.history, rest.diagnostics["resampled"])

    found, expected = in_both_forms(jax.value_and_grad(run, has_aux=True), Drifting())
    assert set(expected[0][1][2].tolist()) == {False, True}
    assert_trees_close(found, expected, rtol=1e-8, atol=1e-10)


@pytest.mark.slow
@pytest.mark.usefixtures("float64")
def test_a_kalman_filter_of_eight_entries_is_exact():
    rng = np.random.default_rng(0)
    F, H, root = 0.3 * rng.normal(size=(8, 8)), rng.normal(size=(5, 8)), rng.normal(size=(8, 8))
    Q, R, y = root @ root.T, np.eye(5) + 0.5, 100 + 10 * rng.normal(size=(6, 5))
    y[2, 1] = y[4] = np.nan
    with as_on_accelerator():
        result = sj.filter(sj.models.LinearGaussian(F, Q, H, R, np.full(8, 50.0), 1e4 * Q), y, sj.Kalman())
    exact = exact_gaussian(y, np.full(8, 50.0), 1e4 * Q, F, Q, H, R)
    assert_allclose((result.mean - exact.mean) / np.sqrt(exact.variance), 0, atol=1e-6)
    assert_allclose(result.variance, exact.variance, rtol=1e-7)
    assert_allclose(result.log_likelihood, exact.log_likelihood, rtol=1e-9)


@pytest.mark.slow
@pytest.mark.exhaustive
def test_sequential_mcmc_is_right_and_its_likelihood_unbiased():
    exact = exact_drifting(Y, U)
    with as_on_accelerator():
        runs = jax.lax.map(
            lambda key: sj.filter(Drifting(), Y, sj.SequentialMCMC(200), key=key, inputs=U), keys(64)
        )
    assert_mean_close(np.exp(runs.log_likelihood - exact.log_likelihood), 1.0)
    assert_mean_close((runs.mean - exact.mean) / np.sqrt(exact.variance), 0.0, slack=0.02)
    assert_mean_close(runs.variance / exact.variance, 1.0, slack=0.02)
    assert 0.6 < runs.diagnostics["acceptance"].mean() < 0.95


@pytest.mark.slow
@pytest.mark.exhaustive
@pytest.mark.usefixtures("float64")
def test_importance_sampling_draws_the_same_from_many_batches_at_once(monkeypatch):
    model, method = sj.models.StochasticVolatility(-1.0, 0.9, 0.3), sj.TwistedParticleFilter(4)
    y = np.random.default_rng(0).normal(size=12)

    def draws(num_batches):
        monkeypatch.setattr(_importance, "_batches_at_once", lambda *_: num_batches)
        options = {"key": KEY, "frozen": ("persistence", "scale"), "num_draws": 250, "num_warmup": 200}
        posterior = sj.sample_posterior(model, y, method, lambda model: -(model.mean**2), **options)
        return posterior.parameters, posterior.log_likelihood, posterior.state.num_batches

    assert_trees_close(draws(3), draws(1), rtol=1e-4, atol=1e-4)


def test_bulk_noise_is_the_same():
    assert_allclose(*in_both_forms(lambda: _random.bulk_normal(KEY, (101, 3))), atol=1e-5)


def test_a_gpu_makes_the_same_keys(monkeypatch):
    monkeypatch.setattr(_random, "is_for_gpu", lambda: True)
    found = _random.split.__wrapped__(_random.fold_in(KEY, 7), 3)  # past the cache of `jit`
    expected = [jax.random.fold_in(jax.random.fold_in(KEY, 7), number) for number in range(3)]
    assert_array_equal(*([jax.random.key_data(key) for key in own] for own in (found, expected)))


@pytest.mark.slow
@pytest.mark.exhaustive
@pytest.mark.parametrize(
    "size", [20_000, pytest.param(150_000, marks=pytest.mark.exhaustive)], ids=["no branch", "two rounds"]
)
def test_the_samplers_give_the_same_draws(size):
    """The means span inversion, rejection and the expansion."""
    means = np.append(0.0, np.geomspace(0.1, 2000, size - 1))

    def draws(key):
        binomial = samplers.binomial(key, np.ceil(3 * means), 0.4)
        return binomial, samplers.poisson(key, means), samplers.gamma(key, 0.5 + means / 100)

    with jax.default_device(CPU):
        expected = jax.jit(draws)(KEY)
    # Fused for a CPU, the loop over trials sends LLVM's search for CRC loops into exponential time.
    options = {"xla_disable_hlo_passes": "fusion"} if jax.default_backend() == "cpu" else {}
    with as_on_accelerator():
        found = jax.jit(draws, compiler_options=options)(KEY)
    for own, other in zip(found, expected, strict=True):
        assert np.mean(~np.isclose(own, other, rtol=1e-4)) < 1e-4  # rounding may tip a rare draw


@pytest.mark.parametrize("matrix", [[[2.0, 1], [1, 2]], [[1.0, 2], [2, 1]], [[1.0, np.nan], [0, 1]]])
def test_the_ridge_is_the_same(matrix):
    assert_allclose(*in_both_forms(ridged_cholesky, np.array(matrix)), rtol=1e-4)


@pytest.mark.parametrize("size", [3, 1500, 5000, 70_000])
def test_a_sparse_branch_under_two_vmaps_is_a_plain_one(size):
    def one(holds, row, shift):
        return sparse_cond(
            holds, lambda row, shift: row.cumsum() + shift, lambda: jnp.arange(size), row, shift
        )

    rng = np.random.default_rng(0)
    holds, rows = rng.random((2, 7)) < 0.5, rng.integers(9, size=(7, size))
    batched = jax.vmap(jax.vmap(one, (0, 0, None)), (0, None, 0))
    expected = np.where(
        holds[..., None], rows.cumsum(axis=1) + np.array([5, 6])[:, None, None], np.arange(size)
    )
    for found in in_both_forms(batched, holds, rows, np.array([5, 6])):
        assert_array_equal(found, expected)


def test_exits_that_are_drawn_together_are_those_drawn_in_turn(monkeypatch):
    def flows(x, t):
        arrows = [
            ("A", "B", 0.3),
            ("B", None, 0.1),
            ("A", None, 0.02),
            ("A", "C", 0.5),
            ("C", "A", 1.0),
            ("B", "C", 2.0),
        ]
        return [sj.models.Flow(*arrow) for arrow in arrows]

    def draw():
        counts = {name: jnp.array([7, 300, 90_000]) for name in "ABC"}
        return jax.jit(lambda key: _flows.advance(key, counts, flows, jnp.ones(()), 2))(jax.random.key(0))

    in_turn = draw()
    monkeypatch.setattr(_flows, "is_for_gpu", lambda: True)
    assert jax.tree.map(np.ndarray.tolist, jax.device_get(draw())) == jax.tree.map(
        np.ndarray.tolist, jax.device_get(in_turn)
    )
