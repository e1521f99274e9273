import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as numpyro
import pytest
from scipy import stats

import smcjax as sj
from smcjax.model._target import BoundModel
from smcjax.proposals import _flow
from tests import reference
from tests.reference import assert_mean_close, keys

FLOWS = [sj.proposals.EDH, sj.proposals.LEDH]


def many_runs(model, y, method, count, inputs=None):
    return jax.vmap(lambda key: sj.filter(model, y, method, key=key, inputs=inputs))(keys(count))


def proposed(flow, model, y, parents):
    @jax.jit
    def run(parents):
        target = BoundModel(model, None).at(jnp.array(1), jnp.array(y), None)
        return flow.propose(target, jax.random.key(0), parents, jnp.zeros(len(parents)))

    return run(parents)


class Counts(sj.Model):
    """Heavy tails, a scale that depends on the parent, and a skewed likelihood."""

    def initial(self):
        return sj.StudentT(5, 2.0, 0.8)

    def transition(self, x, u):
        return sj.StudentT(5, 0.5 + 0.7 * x, 0.4 + 0.1 * jnp.abs(x))

    def observation(self, x, u):
        return sj.Poisson(jnp.exp(x))


def counts_log_likelihood(y):
    grid, width = np.linspace(-12, 12, 1201, retstep=True)
    kernel = stats.t.pdf(grid[:, None], 5, 0.5 + 0.7 * grid, 0.4 + 0.1 * np.abs(grid)) * width
    mass = stats.t.pdf(grid, 5, 2.0, 0.8) * width * stats.poisson.pmf(y[0], np.exp(grid))
    for count in y[1:]:
        mass = kernel @ mass * stats.poisson.pmf(count, np.exp(grid))
    return np.log(mass.sum())


@pytest.mark.slow
def test_the_likelihood_is_unbiased_even_with_two_coarse_steps():
    y, u = reference.drifting_series()
    runs = many_runs(
        reference.Drifting(), y, sj.ParticleFilter(8, proposal=sj.proposals.EDH(num_steps=2)), 4000, u
    )
    exact = reference.exact_drifting(y, u)
    ratios = np.exp(runs.log_likelihood - exact.log_likelihood)
    assert ratios.std() < 1.5
    assert_mean_close(ratios, 1.0)
    assert_mean_close(ratios[:, None] * (runs.mean[:, -1] - exact.mean[-1]), 0.0)


@pytest.mark.parametrize("flow", FLOWS)
@pytest.mark.slow
def test_the_likelihood_is_unbiased_with_heavy_tails_and_counts(flow):
    y = np.array([20.0, 3.0, 9.0])
    runs = many_runs(Counts(), y, sj.ParticleFilter(16, proposal=flow()), 4000)
    ratios = np.exp(runs.log_likelihood - counts_log_likelihood(y))
    assert ratios.std() < 1
    assert_mean_close(ratios, 1.0)


class Turning(sj.Model):
    """A pytree in odd units: a heading near the cut, and a position and speed with noise of rank one."""

    def initial(self):
        motion = sj.MultivariateNormal([5e6, 0.0], np.diag([1e8, 1e-6]))
        return sj.Product({"heading": sj.WrappedNormal(179.0, 2.0, period=360), "motion": motion})

    def transition(self, x, u):
        mean = jnp.array([x["motion"][0] + 1e7 * x["motion"][1], x["motion"][1]])
        motion = sj.MultivariateNormal(mean, factor=np.array([[5e3], [1e-3]]))
        return sj.Product({"heading": sj.WrappedNormal(x["heading"], 2.0, period=360), "motion": motion})

    def observation(self, x, u):
        return sj.Product((sj.WrappedNormal(x["heading"], 2.0, period=360), sj.Normal(x["motion"][0], 3e3)))


@pytest.mark.slow
def test_angles_singular_noise_and_odd_units():
    y = (np.array([-177.0, 178.0]), np.array([5.01e6, 5.03e6]))
    result = sj.filter(
        Turning(), y, sj.ParticleFilter(4000, proposal=sj.proposals.EDH()), key=jax.random.key(0)
    )
    heading = reference.exact_gaussian([183.0, 178.0], 179.0, 4.0, 1.0, 4.0, 1.0, 4.0)
    noise = [[0.25, 0.5], [0.5, 1.0]]
    motion = reference.exact_gaussian([1.0, 3.0], [0, 0], np.eye(2), [[1, 1], [0, 1]], noise, [[1, 0]], 0.09)
    assert result.ess[0] > 0.98 * 4000
    np.testing.assert_allclose(result.mean["heading"] % 360, heading.mean[:, 0], atol=0.2)
    np.testing.assert_allclose(
        (result.mean["motion"] - np.array([5e6, 0])) / np.array([1e4, 1e-3]), motion.mean, atol=0.08
    )
    exact = heading.log_likelihood + motion.log_likelihood - 2 * np.log(1e4)
    np.testing.assert_allclose(result.log_likelihood, exact, atol=0.15)


@pytest.mark.parametrize("flow", FLOWS)
def test_a_sharp_linear_observation_gets_the_optimal_proposal(flow, monkeypatch):
    monkeypatch.setattr(_flow, "_CHUNK_ENTRIES", 16)  # seven chunks, the last of them short
    model, parents = reference.Autoregression(a=0.7, q=4.0, r=0.01), np.linspace(-3, 5, 101)
    drawn = proposed(flow(num_steps=100), model, 2.0, parents)
    log_weights = drawn.log_ratios + stats.norm.logpdf(2.0, drawn.particles, 0.1)
    np.testing.assert_allclose(log_weights, stats.norm.logpdf(2.0, 0.7 * parents, np.sqrt(4.01)), atol=0.02)
    np.testing.assert_allclose(drawn.particles, 0.7 * parents + 2 * drawn.noise[:, 0], atol=1e-5)
    assert len(np.unique(drawn.particles)) == len(parents)


@pytest.mark.slow
@pytest.mark.exhaustive
def test_it_starts_the_chains_of_sequential_mcmc():
    y, u = reference.drifting_series()
    method = sj.SequentialMCMC(4000, proposal=sj.proposals.LEDH(), kernel=sj.kernels.ZigZag(), num_warmup=1)
    result = sj.filter(reference.Drifting(), y, method, key=jax.random.key(0), inputs=u)
    exact = reference.exact_drifting(y, u)
    assert np.abs((result.mean - exact.mean) / np.sqrt(exact.variance)).max() < 0.1
    np.testing.assert_allclose(result.variance, exact.variance, rtol=0.15)
    np.testing.assert_allclose(result.log_likelihood, exact.log_likelihood, atol=0.15)


def test_the_local_flow_holds_no_matrix_for_each_particle():
    class Field(sj.Model):
        def initial(self):
            return sj.Normal(jnp.zeros(400), 1.0)

        def transition(self, x, u):
            return sj.Normal(x, 1.0)

        def observation(self, x, u):
            return sj.Poisson(jnp.exp(x))

    target = BoundModel(Field(), None).at(jnp.array(1), jnp.ones(400), None)
    propose = jax.jit(
        lambda parents: sj.proposals.LEDH().propose(target, jax.random.key(0), parents, jnp.zeros(5000))
    )
    compiled = propose.lower(jnp.zeros((5000, 400))).compile()
    assert compiled.memory_analysis().temp_size_in_bytes < 200e6  # one for each would take 3.2 GB


def test_a_flow_that_is_not_finite_falls_back_on_the_prior():
    class Range(reference.Autoregression):
        def observation(self, x, u):
            return sj.Normal(jnp.sqrt(x**2), 0.5)  # no derivative at the prior's mean

    drawn = proposed(sj.proposals.EDH(), Range(), 1.0, np.zeros(2000))
    assert drawn.diagnostics["flow_divergence_rate"] == 1
    np.testing.assert_array_equal(drawn.log_ratios, 0)
    assert stats.kstest(drawn.particles, "norm").pvalue > 1e-3


@pytest.mark.parametrize(
    "law",
    [lambda x: sj.Uniform(x - 1, x + 1), lambda x: numpyro.LogNormal(x, 1.0)],
    ids=["uniform", "positive"],
)
def test_a_bounded_transition_is_refused(law):
    class Bounded(reference.Autoregression):
        def transition(self, x, u):
            return law(x)

    with pytest.raises(TypeError, match=r"is bounded.*Linearised"):
        sj.filter(Bounded(), [1.0], sj.ParticleFilter(5, proposal=sj.proposals.EDH()), key=jax.random.key(0))


def test_bad_arguments_are_named():
    with pytest.raises(ValueError, match="num_steps must be an integer of at least 1"):
        sj.proposals.EDH(num_steps=0)
    method = sj.ParticleFilter(5, proposal=sj.proposals.LEDH())
    with pytest.raises(TypeError, match="LEDH needs a state of real numbers"):
        sj.filter(reference.TwoStates(), [1], method, key=jax.random.key(0))
