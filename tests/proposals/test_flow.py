import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as numpyro
import pytest
from scipy import stats

import smcjax as sj
from smcjax._target import BoundModel
from smcjax.proposals import _flow
from tests import reference
from tests.reference import assert_mean_close, keys

FLOWS = [sj.proposals.EDH, sj.proposals.LEDH]


def many_runs(model, y, method, count, inputs=None):
    return jax.vmap(lambda key: sj.filter(model, y, method, key=key, inputs=inputs))(keys(count))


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


@pytest.mark.parametrize("flow", FLOWS)
def test_the_likelihood_is_unbiased_even_with_two_coarse_steps(flow):
    y, u = reference.drifting_series()
    runs = many_runs(reference.Drifting(), y, sj.ParticleFilter(8, proposal=flow(num_steps=2)), 4000, u)
    exact = reference.exact_drifting(y, u)
    ratios = np.exp(runs.log_likelihood - exact.log_likelihood)
    assert ratios.std() < 1.5
    assert_mean_close(ratios, 1.0)
    assert_mean_close(ratios[:, None] * (runs.mean[:, -1] - exact.mean[-1]), 0.0)


@pytest.mark.parametrize("flow", FLOWS)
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


@pytest.mark.parametrize("flow", FLOWS)
def test_angles_singular_noise_and_odd_units(flow):
    y = (np.array([-177.0, 178.0]), np.array([5.01e6, 5.03e6]))
    result = sj.filter(Turning(), y, sj.ParticleFilter(4000, proposal=flow()), key=jax.random.key(0))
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


def test_a_sharp_observation_gets_the_optimal_proposal_and_the_right_score():
    y = np.array([1.0, 2.0, 3.0])
    method = sj.ParticleFilter(500, proposal=sj.proposals.EDH())

    def log_likelihood(a, key):
        result = sj.filter(reference.Autoregression(a=a, r=1e-4), y, method, key=key)
        return result.log_likelihood, result.ess

    scores, ess = jax.vmap(jax.grad(log_likelihood, has_aux=True), (None, 0))(1.0, keys(20))
    exact = reference.slope(lambda a: reference.exact_autoregression(y, a[0], r=1e-4).log_likelihood, [1.0])
    assert ess.min() > 250
    assert_mean_close(scores, exact[0])


def test_chunks_do_not_change_the_result(monkeypatch):
    def run():
        method = sj.ParticleFilter(7, proposal=sj.proposals.LEDH(num_steps=3))
        target = BoundModel(Counts(), None).at(jnp.array(1), jnp.array(9.0), None)
        propose = jax.jit(
            lambda parents: method.proposal.propose(target, jax.random.key(0), parents, jnp.zeros(7))
        )
        return propose(jnp.linspace(0, 4, 7))[:2]

    whole = run()
    monkeypatch.setattr(_flow, "_CHUNK_ENTRIES", 3)
    np.testing.assert_allclose(run(), whole, atol=1e-4)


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

    method = sj.ParticleFilter(20_000, proposal=sj.proposals.EDH())
    result = sj.filter(Range(), [1.0], method, key=jax.random.key(0))
    exact = 2 * stats.norm.pdf(1.0, 0, np.sqrt(1.25)) * stats.norm.cdf(0.8 / np.sqrt(0.2))
    assert result.diagnostics["flow_divergence_rate"][0] == 1
    np.testing.assert_allclose(result.log_likelihood, np.log(exact), atol=0.03)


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
