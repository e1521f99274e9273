"""The gradient of the variational bound, for a proposal and a look-ahead, beside the model's score."""

import itertools
import warnings

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import minimize
from scipy.special import expit, logsumexp
from scipy.stats import norm

import smcjax as sj
from tests.reference import (
    Autoregression,
    TwoStates,
    assert_mean_close,
    exact_autoregression,
    exact_gaussian,
    keys,
    slope,
)

VARIATIONAL, NAIVE = sj.gradients.Variational(), sj.gradients.Naive()
Y = np.array([1.0, 2.0, np.nan, 2.5, 2.0])
KEY = jax.random.key(0)


def gradients(function, at, count):
    return jax.jit(jax.vmap(jax.grad(function), (None, 0)))(jnp.array(at), keys(count))


@pytest.mark.parametrize(
    "score", [None, pytest.param(sj.gradients.PaRIS(), marks=[pytest.mark.slow, pytest.mark.exhaustive])]
)
@pytest.mark.slow
@pytest.mark.exhaustive
def test_the_model_gets_its_score_even_if_the_proposal_and_the_look_ahead_read_it(score):
    method = sj.ParticleFilter(
        1000,
        proposal=lambda model, x, y, u: sj.Normal((model.a * x + y) / 2, jnp.sqrt(model.q)),
        look_ahead=lambda model, x, y, u: -0.2 * (y - model.a * x) ** 2 / model.r,
        threshold=0.8,
        gradient=sj.gradients.Variational(score=score),
    )
    at = [0.8, 0.5, 0.7]
    found = gradients(lambda p, key: sj.log_likelihood(Autoregression(*p), Y, method, key=key), at, 400)
    assert_mean_close(found, slope(lambda p: exact_autoregression(Y, *p).log_likelihood, at), slack=0.01)


def exact_bound_of_bits(point, count=3):
    """E log Z for two readings of `TwoStates`, summed over every first state, ancestor and second state."""
    one, twist = expit(point[0]), np.exp(point[1])
    total = 0.0
    for first, ancestors, second in itertools.product(
        *(itertools.product(range(size), repeat=count) for size in (2, count, 2))
    ):
        first, ancestors, second = map(np.array, (first, ancestors, second))
        weights = np.where(first == 1, 0.8, 0.2)
        chances = weights * twist**first / np.sum(weights * twist**first)
        proposed = np.where(second == 1, one, 1 - one)
        joint = np.where(second == first[ancestors], 0.9, 0.1) * np.where(second == 0, 0.8, 0.2)
        estimate = np.mean(weights[ancestors] / count / chances[ancestors] * joint / proposed)
        total += 0.5**count * chances[ancestors].prod() * proposed.prod() * np.log(estimate)
    return total


def test_discrete_states_and_ancestors_get_the_exact_gradient_of_the_bound():
    def bound(point, key):
        method = sj.ParticleFilter(
            3,
            proposal=lambda model, x, y, u: sj.Categorical(logits=jnp.array([0, point[0]])),
            look_ahead=lambda model, x, y, u: point[1] * x,
            resampler=sj.resampling.multinomial,
            threshold=1,
            gradient=VARIATIONAL,
        )
        return sj.log_likelihood(TwoStates(), [1, 0], method, key=key)

    exact = slope(exact_bound_of_bits, [1.5, 1.0])
    assert np.all(np.abs(exact) > 0.05)
    assert_mean_close(gradients(bound, [1.5, 1.0], 12_000), exact)


def bound_of_a_mixture(point, noise, count):
    """The mean bound of importance sampling along whole paths, with each particle's labels summed out."""
    share, shift = expit(point[0]), point[1]
    labels = np.array(list(itertools.product([0, 1], repeat=2 * count))).reshape(-1, 1, count, 2)
    x = noise[..., 0]
    log_weights = norm.logpdf(1.0, x, 1)
    for step, y in enumerate([2.0, 2.5]):
        child = np.where(labels[..., step], x - 1, (x + y) / 2 + shift) + 0.8 * noise[..., step + 1]
        density = share * norm.pdf(child, (x + y) / 2 + shift, 0.8) + (1 - share) * norm.pdf(
            child, x - 1, 0.8
        )
        log_weights = log_weights + norm.logpdf(child, x, 1) + norm.logpdf(y, child, 1) - np.log(density)
        x = child
    chances = np.where(labels, 1 - share, share).prod(axis=(1, 2, 3))
    return chances @ logsumexp(log_weights, axis=-1).mean(axis=-1)


@pytest.mark.parametrize(
    "gradient",
    [NAIVE, pytest.param(VARIATIONAL, marks=[pytest.mark.slow, pytest.mark.exhaustive])],
    ids=["naive", "variational"],
)
def test_the_weights_of_a_mixture_proposal_get_the_gradient_of_the_bound(gradient):
    def bound(point, key):
        def proposal(model, x, y, u):
            parts = [sj.Normal((x + y) / 2 + point[1], 0.8), sj.Normal(x - 1, 0.8)]
            return sj.Mixture(jax.nn.sigmoid(jnp.array([point[0], -point[0]])), parts)

        method = sj.ParticleFilter(2, proposal=proposal, threshold=0, gradient=gradient)
        return sj.log_likelihood(Autoregression(), [1.0, 2.0, 2.5], method, key=key)

    at, noise = [-0.5, 0.6], np.random.default_rng(0).normal(size=(20_000, 2, 3))
    exact = slope(lambda point: bound_of_a_mixture(point, noise, 2), at)
    assert exact[0] > 0.5
    # The slack is four standard errors of the reference.
    assert_mean_close(gradients(bound, at, 20_000), exact, slack=0.03)


def climb(bound, start, num_steps):
    """The bound's estimate at each step of Adam."""
    optimizer = optax.adam(optax.cosine_decay_schedule(0.03, num_steps))

    def step(carry, key):
        value, gradient = jax.value_and_grad(bound)(carry[0], key)
        change, state = optimizer.update(-gradient, carry[1])
        return (carry[0] + change, state), value

    return jax.lax.scan(step, (start, optimizer.init(start)), keys(num_steps))[1]


@pytest.mark.slow
def test_the_trained_bound_comes_within_half_a_nat_of_the_exact_maximum():
    rng, states = np.random.default_rng(1), [0.0]
    for _ in range(29):
        states.append(0.8 * states[-1] + 0.6 * rng.normal())
    y = np.array(states) + 0.7 * rng.normal(size=30)

    def exact(p):
        return exact_gaussian(y, 0, 1, p[0], np.exp(p[1]), 1, np.exp(p[2]), filtered=False).log_likelihood

    def bound(p, key):
        method = sj.ParticleFilter(
            16,
            proposal=lambda model, x, y, u: sj.Normal(p[3] * x + p[4] * y, jnp.exp(p[5])),
            look_ahead=lambda model, x, y, u: p[6] * x * y + p[7] * x**2,
            threshold=1,
            gradient=VARIATIONAL,
        )
        return sj.log_likelihood(Autoregression(p[0], *jnp.exp(p[1:3])), y, method, key=key)

    bounds = climb(bound, jnp.zeros(8), 3000)
    maximum = -minimize(lambda p: -exact(p), [0.5, 0, 0], method="Nelder-Mead").fun
    assert bounds[:20].mean() < maximum - 5
    assert maximum - 0.5 < bounds[-500:].mean() < maximum


@pytest.mark.slow
@pytest.mark.exhaustive
def test_a_look_ahead_that_sees_the_future_leads_the_proposal_to_the_smoother():
    """A random walk whose last reading is sharp and far away. Each step has its own parameters."""
    y, variances = np.array([0, 0, 0, 0, 0, 8.0]), np.array([1, 25, 25, 25, 25, 0.25])

    class Walk(Autoregression):
        def observation(self, x, u):
            return sj.Normal(x, jnp.sqrt(u["variance"]))

    def proposal(model, x, y, u):
        return sj.Normal((1 + u["own"][0]) * x + u["own"][1], jnp.exp(u["own"][2]))

    def look_ahead(model, x, y, u):
        return u["own"][3] * x - u["own"][4] * x**2 / 10

    method = sj.ParticleFilter(
        16, proposal=proposal, look_ahead=look_ahead, threshold=1, gradient=VARIATIONAL
    )

    def bound(table, key):
        return sj.log_likelihood(Walk(), y, method, key=key, inputs={"variance": variances, "own": table})

    exact = exact_gaussian(y, 0, 1, 1, 1, 1, variances[:, None, None]).log_likelihood
    bounds = climb(bound, jnp.zeros((6, 5)), 20_000)
    assert bounds[:20].mean() < exact - 5
    assert exact - 0.3 < bounds[-2000:].mean() < exact


class Guided(Autoregression):
    """It holds a parameter that only its proposal reads."""

    pull: jax.Array = sj.real(default=0.5)


def own_field(model, x, y, u):
    return sj.Normal(model.a * x + model.pull * (y - x), 1)


def trace_gradient(make, at=0.5):
    def loss(point):
        model, options = make(point)
        return sj.log_likelihood(model, Y, sj.ParticleFilter(4, **options), key=KEY)

    eqx.filter_eval_shape(jax.grad(loss), jnp.array(at))


@pytest.mark.parametrize(
    ("make", "part"),
    [
        (lambda p: (Autoregression(), {"proposal": lambda model, x, y, u: sj.Normal(p * y, 1)}), "proposal"),
        (lambda p: (Guided(pull=p), {"proposal": own_field}), "proposal"),
        (lambda p: (Autoregression(), {"look_ahead": lambda model, x, y, u: p * x * y}), "look-ahead"),
    ],
    ids=["closure", "in the model", "look-ahead"],
)
def test_a_gradient_that_would_be_zero_is_told(make, part):
    with pytest.warns(sj.ModelWarning, match=f"of the {part} is zero.*Variational"):
        trace_gradient(make)


def test_a_proposal_that_only_reads_the_model_gives_no_warning():
    def closed_over(point):
        class Closed(Guided):
            def transition(self, x, u):
                return sj.Normal(point * x, 1)

        return Closed()

    options = {"proposal": own_field, "look_ahead": sj.proposals.mean_look_ahead}
    with warnings.catch_warnings(action="error"):
        trace_gradient(lambda point: (Guided(a=point), options))
        trace_gradient(lambda point: (closed_over(point), options))


def test_what_it_cannot_differentiate_is_refused():
    class Boxed(Autoregression):
        def transition(self, x, u):
            return sj.Uniform(x - self.q, x + self.q)

    options = {"proposal": lambda model, x, y, u: sj.Normal(x, 1), "gradient": VARIATIONAL}
    with pytest.raises(TypeError, match="Variational needs a transition whose support"):
        trace_gradient(lambda point: (Boxed(q=point), options))
    with pytest.raises(ValueError, match="no move"):
        sj.ParticleFilter(4, move=sj.kernels.HMC(), gradient=VARIATIONAL)


@pytest.mark.slow
@pytest.mark.exhaustive
def test_the_estimator_changes_no_result():
    options = {"proposal": own_field, "look_ahead": sj.proposals.mean_look_ahead}
    plain, trained = (
        sj.filter(Guided(), Y, sj.ParticleFilter(200, gradient=one, **options), key=KEY, history=True)
        for one in (None, VARIATIONAL)
    )
    jax.tree.map(
        lambda *pair: assert_allclose(*pair, rtol=1e-4, atol=1e-5),
        *((result.mean, result.state, result.history) for result in (plain, trained)),
    )
