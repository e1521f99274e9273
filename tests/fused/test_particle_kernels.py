"""The particle kernels against XLA's path and against exact answers.

Under 64 particles, or with no Gaussian law, the two paths make the same draws. They differ only where
rounding gives a slot to the next particle, which at these sizes is rare. So most runs must agree throughout.
"""

import dataclasses
import functools

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import smcjax as sj
from smcjax._fused._backends import on_backend
from smcjax._fused._emulator import Emulator
from tests.fused.helpers import assert_most_agree, assert_same
from tests.reference import Autoregression, Drifting, TwoStates, assert_mean_close, exact_gaussian, keys

KEY = jax.random.key(0)
Y = np.array([0.3, -1.2, np.nan, 2.5, 1.9, 0.1, -0.4, 3.0])
# Over a block's limit, with a last tile that is mostly empty.
LARGE = 4200
LONGEST = [pytest.mark.slow, pytest.mark.exhaustive]


class Robot(sj.Model):
    """An angle, an integer that picks from a table, a flag, and noise that depends on the state."""

    turning: jax.Array = sj.positive(default=0.6)
    speeds: jax.Array = sj.real(default=(0.2, 1.0, -0.5))

    def initial(self):
        parts = {"heading": sj.WrappedNormal(3.0, 0.5), "gear": sj.Categorical([0.2, 0.5, 0.3])}
        return sj.Product(parts | {"place": sj.MultivariateNormal(jnp.array([500.0, 0]), jnp.eye(2))})

    def transition(self, x, u):
        step = self.speeds[x["gear"]] * jnp.stack([jnp.cos(x["heading"]), jnp.sin(x["heading"])])
        return sj.Product(
            {
                "heading": sj.WrappedNormal(x["heading"] + u, self.turning),
                "gear": sj.Categorical(jnp.where(jnp.arange(3) == x["gear"], 0.8, 0.1)),
                "place": sj.MultivariateNormal(x["place"] + step, 0.1 * jnp.eye(2) + jnp.outer(step, step)),
            }
        )

    def observation(self, x, u):
        return sj.StudentT(4.0, x["place"], 0.7)


class Bounded(sj.Model):
    """An observation further than `reach` from every particle is impossible. A negative u gives NaN."""

    reach: jax.Array = sj.positive(default=1.0)

    def initial(self):
        return sj.Product({"seen": sj.StudentT(9.0, 0.0, 1.0), "hidden": sj.Uniform(0.0, 1.0)})

    def transition(self, x, u):
        return sj.Product({"seen": sj.StudentT(9.0, x["seen"], 0.5), "hidden": sj.Uniform(0.0, jnp.sqrt(u))})

    def observation(self, x, u):
        return sj.Uniform(x["seen"] - self.reach, x["seen"] + self.reach)


class Heavy(Autoregression):
    def initial(self):
        return sj.StudentT(5.0, 0.0, 1.0)

    def transition(self, x, u):
        return sj.StudentT(5.0, self.a * x, jnp.sqrt(self.q))


def simulated(model, inputs=None, gaps=((2,), (4, 0))):
    y = np.array(sj.simulate(model, 8, key=KEY, inputs=inputs)[1], float)
    for gap in gaps:
        y[gap[: y.ndim]] = np.nan
    return model, y, inputs


CASES = {
    "volatility": lambda: simulated(sj.models.StochasticVolatility(-0.9, 0.9, 0.8)),
    "vectors": lambda: simulated(Drifting(), np.linspace(-0.5, 0.5, 8)),
    "robot": lambda: simulated(Robot(), np.full(8, 0.3)),
    "epidemic": lambda: simulated(sj.models.SIR(1.8, 0.5, 0.6, population=5000, num_substeps=3)),
    "two states": lambda: simulated(TwoStates()),
}


def both_ways(function, *arguments, count=40, **options):
    """`function(method, key)` for a few keys at once, by a kernel and by XLA."""
    methods = (sj.ParticleFilter(count, fused=fused, **options) for fused in (True, False))
    return [
        jax.jit(jax.vmap(functools.partial(function, method)))(*arguments or [keys(5)]) for method in methods
    ]


@pytest.mark.exhaustive(but=["vectors-float32"])
@pytest.mark.parametrize(
    ("name", "dtype"),
    [("volatility", "float32"), ("volatility", "float64")]
    + [pytest.param(name, "float32", marks=pytest.mark.slow) for name in list(CASES)[1:]]
    + [pytest.param(name, "float64", marks=LONGEST) for name in list(CASES)[1:]],
    indirect=["dtype"],
)
def test_a_run_gives_every_output_of_xla(name, dtype):
    model, y, inputs = CASES[name]()
    fused, plain = both_ways(
        lambda method, key: sj.filter(model, y, method, key=key, inputs=inputs), threshold=0.8
    )
    assert (fused.execution.kernel, plain.execution.kernel) == ("block", None)
    assert 0 < fused.diagnostics["resampled"].mean() < 1
    fused, plain = (
        eqx.tree_at(lambda run: run.state._compensation, run, np.zeros(5)) for run in (fused, plain)
    )
    assert_most_agree(fused, plain, 2e-3 if dtype == np.float32 else 1e-9)


@pytest.mark.exhaustive(but=["volatility-gradient1"])
@pytest.mark.parametrize(
    ("name", "gradient"),
    [
        ("volatility", None),
        pytest.param("volatility", sj.gradients.Pathwise(), marks=pytest.mark.slow),
        pytest.param("volatility", sj.gradients.PaRIS(num_draws=3), marks=pytest.mark.slow),
        pytest.param("vectors", sj.gradients.PaRIS(), marks=LONGEST),
        pytest.param("robot", None, marks=pytest.mark.slow),
    ],
)
def test_every_output_has_the_derivative_of_xla(name, gradient, float64):
    model, y, inputs = CASES[name]()

    def outputs(model, method, key):
        run = sj.filter(model, y, method, key=key, inputs=inputs)
        found = (run.log_likelihood_increments, run.mean, run.variance, run.ess, run.state.log_weights)
        return found, eqx.filter(run.state.particles, eqx.is_inexact_array)

    found = both_ways(
        lambda method, key: jax.jacfwd(outputs)(model, method, key), gradient=gradient, threshold=0.8
    )
    assert_most_agree(*found, 1e-7)


@pytest.mark.slow
@pytest.mark.exhaustive
def test_a_panel_has_the_scores_that_a_fit_takes_from_xla(float64):
    from smcjax.learning._problem import Problem

    def scores(method, key):
        problem, _ = Problem.prepare(Autoregression(0.8), sj.Panel([Y[:5], Y[::-1]]), method, None, KEY, "r")
        run = problem.filter(jnp.zeros(2) + 0.5, key)
        return jax.jacrev(problem.increments)(jnp.zeros(2) + 0.5, key), run.log_likelihood, run.state.step

    assert_most_agree(*both_ways(scores), 1e-8)


@pytest.mark.parametrize(
    ("count", "kernel"),
    [(1000, "block"), pytest.param(4096, "block", marks=pytest.mark.slow), (LARGE, "step")],
)
def test_the_moments_and_the_likelihood_are_the_exact_ones(count, kernel):
    exact, method = exact_gaussian(Y, 0, 1, 0.8, 0.5, 1, 0.3), sj.ParticleFilter(count, fused=True)
    runs = jax.vmap(lambda key: sj.filter(Autoregression(0.8, 0.5, 0.3), Y, method, key=key))(keys(40))
    assert runs.execution.kernel == kernel
    assert_mean_close(np.exp(runs.log_likelihood - exact.log_likelihood), 1)
    # At the last step, an outlier, the bias of a ratio is as large as these runs' standard error.
    assert_mean_close(runs.mean[:, :-1], exact.mean[:-1, 0])
    assert_mean_close(runs.variance[:, :2], exact.variance[:2, 0])


@pytest.mark.slow
@pytest.mark.exhaustive
@pytest.mark.parametrize(("count", "threshold"), [(1, 0.5), (3, 1), pytest.param(70, 0.5, marks=LONGEST)])
def test_the_likelihood_is_unbiased_with_few_particles(count, threshold):
    method = sj.ParticleFilter(count, threshold=threshold, fused=True)
    found = jax.vmap(lambda key: sj.log_likelihood(Autoregression(0.8, 0.5, 3), Y, method, key=key))(
        keys(10_000)
    )
    assert_mean_close(np.exp(found - exact_gaussian(Y, 0, 1, 0.8, 0.5, 1, 3).log_likelihood), 1)


@pytest.mark.slow
@pytest.mark.exhaustive(but=["gradient0-4000", "gradient1-4000"])
@pytest.mark.parametrize("count", [4000, LARGE])
@pytest.mark.parametrize("gradient", [sj.gradients.PathSpace(), sj.gradients.PaRIS()])
def test_the_score_is_the_exact_one(count, gradient):
    point, method = (
        np.array([0.8, 0.5, 1.5]),
        sj.ParticleFilter(count, gradient=gradient, threshold=0.9, fused=True),
    )

    def exact(a, q, r):
        return exact_gaussian(Y, 0, 1, a, q, 1, r).log_likelihood

    score = jax.grad(lambda point, key: sj.log_likelihood(Autoregression(*point), Y, method, key=key))
    found = jax.jit(jax.vmap(score, (None, 0)))(point, keys(40))
    assert_mean_close(
        found, [(exact(*point + step) - exact(*point - step)) / 2e-5 for step in 1e-5 * np.eye(3)]
    )


@pytest.mark.slow
def test_tiles_that_never_resample_give_the_outputs_and_derivatives_of_xla(float64):
    def outputs(model, method, key):
        run = sj.filter(model, Y, method, key=key)
        return run.log_likelihood, run.mean, run.variance, run.ess, run.state.log_weights, run.state.particles

    def with_derivatives(method, key):
        return jax.jvp(
            lambda model: outputs(model, method, key), (Heavy(0.8, 0.5, 2.0),), (Heavy(1.0, 2.0, 3.0),)
        )

    assert_same(*both_ways(with_derivatives, keys(1), count=LARGE, threshold=0), 1e-8)


@pytest.mark.parametrize("count", [1000, LARGE, pytest.param(300_000, marks=pytest.mark.slow)])
def test_resampling_is_systematic(count):
    class Still(Autoregression):
        def transition(self, x, u):
            return sj.Normal(x, 0.0)

    # Whole tiles have no weight, and the others differ widely.
    weights = np.random.default_rng(0).exponential(size=count) ** 3 * np.linspace(0, 1, count) ** 2
    weights[count // 4 : 2 * count // 3] = weights[::7] = 0
    weights /= weights.sum()
    method = sj.ParticleFilter(count, fused=True)
    start = method.init(Still()).replace(step=jnp.int32(1), particles=jnp.arange(count, dtype=float))
    start = start.replace(log_weights=jnp.log(weights))
    state = sj.filter(Still(), [np.nan], method, key=KEY, state=start).state
    assert_array_equal(state.particles, state.ancestors)
    assert np.all(np.diff(state.ancestors) >= 0)
    assert np.all(weights[state.ancestors] > 0)
    surplus = np.cumsum(np.bincount(state.ancestors, minlength=count) - count * weights)
    assert np.ptp(surplus) < 1 + 2e-6 * count


@pytest.mark.slow
@pytest.mark.exhaustive
@pytest.mark.parametrize("count", [40, LARGE])
def test_impossible_observations_and_nan(count):
    # Only a few particles can explain the first, and so some tiles cannot.
    y, inputs = (
        np.array([5.5 if count == LARGE else 1.5, 99.0, np.nan, 4.0 if count == LARGE else 1.0]),
        np.ones(4),
    )

    def run(method, inputs):
        found = sj.filter(Bounded(), y, method, key=KEY, inputs=inputs)
        return found.log_likelihood_increments, found.failed_at, found.ess[:2], found.mean["seen"][:2]

    fused, plain = both_ways(run, np.stack([inputs, inputs * [1, 1, -1, 1]]), count=count, threshold=0)
    assert fused[1].tolist() == [1, 1]
    assert (fused[0][0, 1], np.isfinite(fused[0][0, 3]), np.isnan(fused[0][1, 2])) == (-np.inf, True, True)
    # What follows a NaN means nothing.
    assert_same(*((run[0].at[1, 3].set(0), *run[1:]) for run in (fused, plain)), 1e-4)
    with pytest.raises(ValueError, match=r"Bounded\.transition gave NaN at step 2"):
        sj.filter(
            Bounded(),
            np.zeros(4),
            sj.ParticleFilter(count, fused=True),
            key=KEY,
            inputs=inputs * [1, 1, -1, 1],
        )


@pytest.mark.parametrize("count", [100, pytest.param(LARGE, marks=pytest.mark.slow)])
def test_a_resumed_run_is_the_same_run(count, float64):
    run = functools.partial(sj.filter, Autoregression(0.8, 0.5, 0.9), key=KEY)
    method = sj.ParticleFilter(count, fused=True)
    whole, rest = run(Y, method), run(Y[4:], method, state=run(Y[:4], method).state)
    assert_allclose(rest.mean, whole.mean[4:])
    assert_same(*(dataclasses.replace(one.state, _compensation=0.0) for one in (rest, whole)), 1e-9)
    assert run(Y, sj.ParticleFilter(count), state=rest.state).state.step == 16


@pytest.mark.slow
@pytest.mark.parametrize(
    "proposal", [sj.proposals.Linearised(), lambda model, x, y, u: sj.Normal((x + y) / 2, 1.0)]
)
def test_a_proposal_keeps_the_likelihood_and_the_score(proposal):
    model, method = Autoregression(0.8, 0.5, 0.3), sj.ParticleFilter(1000, proposal=proposal, fused=True)
    run = jax.value_and_grad(lambda model, key: sj.log_likelihood(model, Y, method, key=key))
    values, scores = jax.jit(jax.vmap(run, (None, 0)))(model, keys(40))
    exact = [exact_gaussian(Y, 0, 1, a, 0.5, 1, 0.3).log_likelihood for a in (0.8, 0.8001, 0.7999)]
    assert_mean_close(np.exp(values - exact[0]), 1)
    assert_mean_close(scores.a, (exact[1] - exact[2]) / 2e-4)


@pytest.mark.slow
def test_a_batch_of_models_and_of_series_is_the_grid():
    models, ys = jax.vmap(Autoregression)(jnp.array([0.2, 0.9])), np.stack([Y, -Y, 2 * Y])

    def grid(method, key):
        over_series = jax.vmap(lambda model, y: sj.log_likelihood(model, y, method, key=key), (None, 0))
        return jax.vmap(over_series, (0, None))(models, ys)

    assert_most_agree(*both_ways(grid), 1e-5)


@pytest.mark.slow
@pytest.mark.exhaustive(but=["700-1"])
@pytest.mark.parametrize(("count", "size"), [(700, 1), (700, 20), (LARGE, 1)])
def test_the_order_of_the_threads_changes_nothing(count, size, backend):
    """A race would show. The cloud of 20 entries is too large for shared memory."""

    class Walks(Autoregression):
        def initial(self):
            return sj.Normal(jnp.zeros(size), 1.0)

        def observation(self, x, u):
            return sj.Normal(x.sum() / size**0.5, jnp.sqrt(self.r))

    method = sj.ParticleFilter(count, gradient=sj.gradients.PaRIS(), fused=True)

    def run(a):
        found = sj.filter(Walks(a), Y, method, key=KEY)
        return found.log_likelihood, found.variance

    forwards = jax.jvp(run, (0.8,), (1.0,))
    with on_backend(Emulator(backwards=True) if isinstance(backend, Emulator) else backend):
        assert_same(jax.jvp(run, (0.8,), (1.0,)), forwards, 0)
    assert abs(forwards[0][0] - exact_gaussian(Y, 0, 1, 0.8, 1, 1, 1).log_likelihood) < 0.5
