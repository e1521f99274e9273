"""The automatic choice: what the trace proves, what the pilot adds, and the answers against exact ones."""

import dataclasses
import warnings
from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize, stats

import smcjax as sj
from smcjax.filters._results import with_method
from smcjax.learning.likelihood._choice import fit_by_choice
from smcjax.learning.likelihood.search._ascent import Status
from smcjax.model._panel import as_series

Y = np.array([0.4, 1.9, 0.8, 2.4, 3.1, 1.7, 2.2, 4.0, 3.3, 5.1, 4.2, 4.4])
COUNTS = np.array([1.0, 0, 3, 2, 5, 1, 0, 2])
Outcome = dataclasses.make_dataclass("Outcome", ["model", "_status", "converged", "log_likelihood"])


class Laws(sj.Model):
    """A random walk seen in noise, with any of its laws replaced."""

    a: jax.Array = sj.positive(default=1.0)
    first: Callable = eqx.field(static=True, default=lambda a: sj.Normal(0.0, 2.0))
    move: Callable = eqx.field(static=True, default=lambda a, x: sj.Normal(x, a))
    see: Callable = eqx.field(static=True, default=lambda a, x: sj.Normal(x, 1.0))

    def initial(self):
        return self.first(self.a)

    def transition(self, x, u):
        return self.move(self.a, x)

    def observation(self, x, u):
        return self.see(self.a, x)


def walk_log_likelihood(scale, y=Y, noise=1.0):
    steps = np.arange(len(y))
    covariance = 4 + scale**2 * np.minimum.outer(steps, steps) + noise**2 * np.eye(len(y))
    return stats.multivariate_normal.logpdf(y, cov=covariance)


def by_structure(model, purpose="log_likelihood", y=Y):
    found = []
    eqx.filter_eval_shape(lambda model: found.append(sj.choose_method(model, y, purpose=purpose)), model)
    return found[0]


def chain(move, first=lambda a: sj.Binomial(3, 0.5)):
    return Laws(first=first, move=move, see=lambda a, x: sj.Poisson(x + a))


def two_parts(mean_of_b, see=lambda a, x: sj.Normal(x["a"] + x["b"], 1.0)):
    return Laws(
        first=lambda a: sj.Product({"a": sj.Normal(0.0, 1.0), "b": sj.Normal(0.0, 1.0)}),
        move=lambda a, x: sj.Product({"a": sj.StudentT(4, x["a"], a), "b": sj.Normal(mean_of_b(x), a)}),
        see=see,
    )


def simulated(step):
    return Laws(move=lambda a, x: sj.Simulator(lambda key: step(a, x, jax.random.normal(key))))


DYING = chain(lambda a, x: sj.Binomial(x, 0.9))
FAR_THRESHOLD = Laws(move=lambda a, x: sj.Normal(jnp.where(x > 1e6, 0.0, x), a))
FLAT_COUNTS = Laws(first=lambda a: sj.Diffuse(), see=lambda a, x: sj.Poisson(jnp.exp(x)))
TWISTED, PARTICLES = sj.TwistedParticleFilter, sj.ParticleFilter


@pytest.mark.parametrize(
    ("model", "kind"),
    [
        (Laws(), sj.Kalman),
        (Laws(first=lambda a: sj.Diffuse()), sj.Kalman),
        (FAR_THRESHOLD, PARTICLES),
        (Laws(first=lambda a: sj.StudentT(4, 0.0, 1.0)), PARTICLES),
        (Laws(see=lambda a, x: sj.StudentT(4, x, 1.0)), PARTICLES),
        (Laws(see=lambda a, x: sj.Normal(0.0, jnp.exp(x))), TWISTED),
        # It is linear at the parameter's present value, but not at others.
        (Laws(move=lambda a, x: sj.Normal(x + (a - 1) * x**2, 1.0)), PARTICLES),
        (Laws(see=lambda a, x: sj.WrappedNormal(x, 1.0)), PARTICLES),
        (Laws(see=lambda a, x: sj.Uniform(x - 9, x + 9)), PARTICLES),
        (FLAT_COUNTS, TWISTED),
        (chain(lambda a, x: sj.Binomial(3, (x + 1) / 5)), sj.FiniteState),
        (chain(lambda a, x: sj.Poisson(x + 1.0)), PARTICLES),
        (chain(lambda a, x: sj.Binomial(5000, 0.5)), PARTICLES),
        (DYING, PARTICLES),
        (two_parts(lambda x: jnp.sin(x["a"]) * x["b"]), sj.RaoBlackwellised),
        (two_parts(lambda x: jnp.sin(x["b"])), PARTICLES),
        (two_parts(lambda x: x["b"], lambda a, x: sj.Poisson(jnp.exp(x["b"]))), PARTICLES),
        (sj.models.SIR(0.5, 0.2, 0.5, population=500), PARTICLES),
    ],
)
def test_structure_is_proved_from_the_trace(model, kind):
    assert type(by_structure(model)) is kind


class Folded(sj.Poisson):
    def log_prob(self, value):
        return sj.Poisson(jnp.log(self.rate) ** 2 + 1).log_prob(value)


@pytest.mark.parametrize(
    ("see", "is_proved"),
    [
        (lambda a, x: sj.Normal(a, jnp.sqrt(a * jnp.exp(x))), True),
        (lambda a, x: sj.Poisson(10 ** (a * x) / a), True),
        (lambda a, x: sj.NegativeBinomial(jnp.exp(jnp.stack([x, -x]))[1] * jnp.exp(x / 2), a), True),
        (lambda a, x: sj.Binomial(9, logits=x - a), True),
        (lambda a, x: sj.Bernoulli(1 / (1 + jnp.exp(-x))), True),
        (lambda a, x: sj.Gamma(a, a / jnp.exp(x)), True),
        (lambda a, x: sj.Poisson(x**2 + 1), False),
        (lambda a, x: sj.Poisson(jnp.exp(jnp.stack([x, -x])).sum()), False),
        (lambda a, x: sj.Poisson(jnp.exp(x) + 1), False),
        (lambda a, x: sj.Poisson(jnp.exp(jnp.sin(x))), False),
        (lambda a, x: sj.Normal(jnp.exp(x), 1.0), False),
        (lambda a, x: sj.Normal(x, jnp.exp(x)), False),
        (lambda a, x: sj.NegativeBinomial(jnp.exp(x), jnp.exp(x)), False),
        (lambda a, x: sj.Bernoulli(1 / (a + jnp.exp(-x))), False),
        (lambda a, x: sj.Bernoulli(jax.nn.sigmoid(x) * jax.nn.sigmoid(-x)), False),
        (lambda a, x: Folded(jnp.exp(x)), False),
    ],
)
def test_a_traced_call_takes_the_whole_path_only_if_it_is_log_concave(see, is_proved):
    method = by_structure(Laws(see=see))
    assert type(method) is (TWISTED if is_proved else PARTICLES)
    assert ("unbiased" in str(method)) == is_proved


def test_the_choice_suits_the_verb():
    volatility = sj.models.StochasticVolatility(-1, 0.9, 0.3)
    assert type(by_structure(volatility, "filter")) is PARTICLES
    assert type(by_structure(volatility, "smooth")) is TWISTED
    assert type(eqx.filter_eval_shape(sj.smooth, volatility, Y, lag=2).method) is PARTICLES
    target = sj.models.JumpMarkovTarget(0.1, 5.0, 0.9, [0, 10, 0, 0], 2.0)
    assert by_structure(target, "filter", np.zeros((5, 2))).linear == ("motion",)
    assert type(by_structure(target, "smooth", np.zeros((5, 2)))) is PARTICLES
    field = sj.models.SkewedTField.on_grid(25)
    assert type(by_structure(field, "filter", np.ones((3, 25)))) is sj.SequentialMCMC


@pytest.mark.parametrize(
    ("model", "has_gradient"),
    [
        (sj.models.SIR(0.5, 0.2, 0.5, population=500), False),
        (simulated(lambda a, x, z: jnp.round(x + a * z)), False),
        (simulated(lambda a, x, z: jax.lax.fori_loop(0, 3, lambda _, x: x + a * z * (x > 0), x)), False),
        (Laws(move=lambda a, x: sj.Normal(jnp.where(x > a, 0.0, x), 1.0)), False),
        (simulated(lambda a, x, z: jax.lax.fori_loop(0, 3, lambda _, x: jnp.sin(x) + a * z, x)), True),
        (FAR_THRESHOLD, True),
        (sj.models.DoubleWell(), True),
    ],
)
def test_a_model_that_jumps_with_its_parameters_is_fitted_without_a_gradient(model, has_gradient):
    assert ("IteratedFiltering" not in str(by_structure(model, "fit"))) == has_gradient


def test_a_second_choice_traces_nothing_and_its_reason_is_no_part_of_the_method():
    calls = []

    def move(a, x):
        calls.append(None)
        return sj.Normal(x, a)

    sj.choose_method(Laws(move=move), Y)
    calls.clear()
    method = sj.choose_method(Laws(3.0, move=move), Y[:5])
    assert not calls
    assert "linear and Gaussian" in str(method)
    assert jax.tree.structure(method) == jax.tree.structure(sj.Kalman())
    assert hash(method) == hash(sj.Kalman())


@pytest.mark.slow
def test_a_linear_model_gets_exact_answers_that_say_so(tmp_path):
    model = Laws()
    np.testing.assert_allclose(sj.log_likelihood(model, Y), walk_log_likelihood(1.0), rtol=1e-5)
    fitted = sj.fit(model, Y)
    best = optimize.minimize_scalar(lambda a: -walk_log_likelihood(a), bounds=(0.1, 3)).x
    np.testing.assert_allclose(fitted.model.a, best, rtol=1e-2)
    assert "exact" in str(fitted.method)
    named = sj.fit(model, Y, sj.Kalman())
    assert named.method == sj.Kalman()
    sj.save(tmp_path / "fit", named)
    assert sj.load(tmp_path / "fit", fitted).model.a == fitted.model.a

    mapped = jax.jit(jax.vmap(lambda a: sj.filter(Laws(a), Y)))(jnp.array([0.5, 2.0]))
    np.testing.assert_allclose(mapped.log_likelihood, list(map(walk_log_likelihood, (0.5, 2))), rtol=1e-5)
    assert "exact" in str(mapped.method)
    assert "exact" in str(eqx.filter_eval_shape(sj.smooth, model, sj.Panel([Y, Y[:5]])).method)
    assert eqx.filter_eval_shape(sj.filter, model, Y, sj.Kalman()).method is None


def test_a_compiled_function_tells_apart_results_of_different_methods():
    result = eqx.filter_eval_shape(sj.filter, Laws(), Y)
    first, same, other = (
        jax.tree.structure(with_method(result, PARTICLES(9, move=sj.kernels.HMC(step_size=size))))
        for size in (0.1, 0.1, 0.2)
    )
    assert first == same
    assert first != other


def forward(first, matrix, y):
    total, law = 0.0, first
    for count in y:
        joint = law * stats.poisson.pmf(count, np.arange(len(law)) + 1.0)
        total, law = total + np.log(joint.sum()), joint / joint.sum() @ matrix
    return total


@pytest.mark.slow
def test_a_chain_is_summed_exactly_only_if_it_stays_among_its_values():
    values = np.arange(6)
    first = stats.binom.pmf(values, 3, 0.5)
    growing = chain(lambda a, x: sj.Binomial(5, (x + 1) / 7))
    for model, count, chance in (
        (DYING, values, np.full(6, 0.9)),
        (growing, np.full(6, 5), (values + 1) / 7),
    ):
        matrix = stats.binom.pmf(values, count[:, None], chance[:, None])
        np.testing.assert_allclose(
            sj.log_likelihood(model, COUNTS), forward(first, matrix, COUNTS), rtol=1e-5
        )
    assert type(sj.choose_method(chain(lambda a, x: sj.Binomial(x + 1, 0.9)), COUNTS)) is PARTICLES


@pytest.mark.slow
def test_with_no_key_a_run_repeats_and_can_be_resumed():
    whole, start = sj.filter(FAR_THRESHOLD, Y), sj.filter(FAR_THRESHOLD, Y[:6])
    rest = sj.filter(FAR_THRESHOLD, Y[6:], state=start.state)
    np.testing.assert_allclose(rest.log_likelihood, whole.log_likelihood, rtol=1e-6)
    # The standard error is about 0.1.
    assert abs(whole.log_likelihood - walk_log_likelihood(1.0)) < 0.4


@pytest.mark.slow
def test_the_pilot_guides_particles_that_collapse():
    sharp = Laws(move=lambda a, x: sj.Normal(x + 1e-6 * jnp.sin(x), a), see=lambda a, x: sj.Normal(x, 1e-3))
    result = sj.filter(sharp, Y)
    assert isinstance(result.method.proposal, sj.proposals.Linearised)
    assert abs(result.log_likelihood - walk_log_likelihood(1.0, noise=1e-3)) < 0.02


def log_prior(model):
    return -model.a


def exact_posterior_mean():
    grid = np.linspace(0.005, 6, 600)
    weights = np.exp([walk_log_likelihood(a) - a for a in grid])
    return weights @ grid / weights.sum()


def assert_is_the_posterior(posterior):
    row = posterior.summary()["a"]
    assert abs(row["mean"] - exact_posterior_mean()) < 4 * row["standard_error"]


@pytest.mark.slow
def test_a_posterior_needs_only_a_prior():
    posterior = sj.sample_posterior(Laws(), Y, log_prior=log_prior)
    assert_is_the_posterior(posterior)
    assert "Kalman()" in str(posterior.method)
    assert "MarginalMetropolis" in str(posterior.method)


@pytest.mark.slow
def test_chains_that_fail_are_run_again_and_only_the_last_run_warns():
    with pytest.warns(sj.SamplerWarning) as caught:
        posterior = sj.sample_posterior(Laws(30.0), Y, log_prior=log_prior, num_warmup=0, num_draws=8)
    assert sum("R-hat" in str(one.message) for one in caught) == 1
    assert "The sampler is MarginalLangevin" in str(posterior.method)


NEARLY_LINEAR = Laws(move=lambda a, x: sj.Normal(x + 1e-6 * jnp.sin(x), a))


@pytest.mark.slow
@pytest.mark.exhaustive(but=["model0-Metropolis"])
@pytest.mark.parametrize(("model", "sampler"), [(FAR_THRESHOLD, "Metropolis"), (NEARLY_LINEAR, "Importance")])
def test_a_posterior_by_particles_is_exact(model, sampler):
    posterior = sj.sample_posterior(model, Y, log_prior=log_prior)
    assert_is_the_posterior(posterior)
    assert sampler in str(posterior.method)
    with pytest.raises(ValueError, match=r"method=posterior\.method"):
        sj.sample_posterior(model, Y, log_prior=log_prior, state=posterior.state)


@pytest.mark.slow
@pytest.mark.exhaustive(but=["model0"])
@pytest.mark.parametrize(
    "model", [FAR_THRESHOLD, NEARLY_LINEAR, simulated(lambda a, x, z: x + jnp.round(a * z, 3))]
)
def test_a_fit_by_particles_reaches_the_maximum(model):
    with warnings.catch_warnings():
        warnings.simplefilter("error", sj.SmcjaxWarning)
        fitted = sj.fit(eqx.tree_at(lambda model: model.a, model, jnp.array(2.0)), Y)
    best = optimize.minimize_scalar(lambda a: -walk_log_likelihood(a), bounds=(0.1, 3))
    assert walk_log_likelihood(float(fitted.model.a)) > -best.fun - 0.2
    assert (fitted.starts is not None) == ("IteratedFiltering" in str(fitted.method))


@pytest.mark.slow
def test_a_fit_that_is_too_noisy_goes_on_with_more_particles():
    methods = []

    def first_too_noisy(model, *arguments, **options):
        methods.append(arguments[0])
        status = Status.TOO_NOISY if len(methods) == 1 else Status.CONVERGED
        return Outcome(model, np.int32(status), status == Status.CONVERGED, -20.0)

    fit_by_choice(first_too_noisy, FAR_THRESHOLD, as_series(FAR_THRESHOLD, Y, None), None, None)
    first, second = methods
    assert second.num_particles >= 4 * first.num_particles
    assert "could not be trusted" in str(second)


@pytest.mark.slow
def test_importance_sampling_that_fails_gives_way_to_chains(monkeypatch):
    monkeypatch.setattr("smcjax.learning.posterior._posterior.PARETO_LIMIT", -np.inf)
    posterior = sj.sample_posterior(NEARLY_LINEAR, Y, log_prior=log_prior)
    assert "A first run of ImportanceSampler()" in str(posterior.method)
    assert "The sampler is MarginalMetropolis" in str(posterior.method)
    assert_is_the_posterior(posterior)


@pytest.mark.slow
@pytest.mark.exhaustive
def test_a_fit_whose_gradient_fails_goes_on_without_it():
    # The root's slope is infinite at 0, wherever the parameter is.
    model = Laws(2.0, move=lambda a, x: sj.Normal(jnp.where(x > 1e6, 0.0, x) + jnp.sqrt(a - a), a))
    fitted = sj.fit(model, Y)
    best = optimize.minimize_scalar(lambda a: -walk_log_likelihood(a), bounds=(0.1, 3))
    assert "gradient of ParticleFilter(1000) failed" in str(fitted.method)
    assert walk_log_likelihood(float(fitted.model.a)) > -best.fun - 0.2


@pytest.mark.slow
def test_profiles_and_residuals_choose_too():
    np.testing.assert_array_equal(
        sj.diagnostics.residuals(Laws(), Y), sj.diagnostics.residuals(Laws(), Y, sj.Kalman())
    )
    profile = sj.profile_likelihood(Laws(), Y, name="a")
    best = optimize.minimize_scalar(lambda a: -walk_log_likelihood(a), bounds=(0.1, 3))
    assert abs(-best.fun - walk_log_likelihood(profile.upper) - 1.92) < 0.05


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda: sj.filter(FLAT_COUNTS, COUNTS), TypeError, r"cannot draw from the sj\.Diffuse.*sj\.smooth"),
        (lambda: sj.fit(Laws(first=FLAT_COUNTS.first, move=FAR_THRESHOLD.move), Y), TypeError, r"False\.$"),
        (lambda: sj.choose_method(Laws(), Y, purpose="fitting"), ValueError, "purpose must be one of"),
        (lambda: sj.choose_method(Y, Laws()), TypeError, "model is the first argument"),
        (lambda: sj.sample_posterior(Laws(), Y, log_prior), TypeError, "Pass log_prior="),
        (lambda: sj.sample_posterior(Laws(), Y, sj.Kalman(), log_prior), TypeError, "Pass key="),
        (lambda: sj.profile_likelihood(Laws(), Y, "a"), TypeError, "Pass it as name="),
        (lambda: sj.filter(Laws(), np.ones((5, 3))), ValueError, "Each observation has shape"),
        (lambda: sj.filter(Laws(), Y, state=PARTICLES(7).init(Laws())), TypeError, "method that made it"),
    ],
)
def test_bad_input_is_explained(call, error, message):
    with pytest.raises(error, match=message):
        call()
