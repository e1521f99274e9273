"""The laws of positive numbers, shares, trials and bounded normals, against mpmath and SciPy."""

import itertools

import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest
from mpmath import log, loggamma, mpf
from numpy.testing import assert_allclose
from scipy import integrate, special, stats

import smcjax as sj
from smcjax.testing import check_distribution
from tests.reference import assert_mean_close

KEY, INF = jax.random.key(0), np.inf
SIZES = [1e-4, 0.3, 1.0, 4.5, 40.0, 3e3, 5e6]
INTERVALS = [(-INF, INF), (0, INF), (-INF, -2), (-1, 0.5), (2, 2.001), (7, 9), (30, INF), (-1001, -1000)]


def log_beta(*shapes):
    return sum(map(loggamma, shapes)) - loggamma(sum(shapes))


def log_between(low, high):
    return log(mpmath.ncdf(high) - mpmath.ncdf(low) if low < 0 else mpmath.ncdf(-low) - mpmath.ncdf(-high))


def truncated(y, loc, scale, low, high):
    return log(mpmath.npdf(y, loc, scale)) - log_between((low - loc) / scale, (high - loc) / scale)


def censored(y, loc, scale, low, high):
    if y in (low, high):
        return log(mpmath.ncdf((y - loc) / scale * (1 if y == low else -1)))
    return log(mpmath.npdf(y, loc, scale))


def beta_binomial(y, a, b, n):
    return (
        loggamma(n + 1) - loggamma(y + 1) - loggamma(n - y + 1) + log_beta(a + y, b + n - y) - log_beta(a, b)
    )


def scipy_truncated(loc, scale, low, high):
    return stats.truncnorm((low - loc) / scale, (high - loc) / scale, loc, scale)


LEVELS = [1e-9, 0.001, 0.5, 0.97, 1 - 1e-9]
BOUNDED = [
    (loc, scale, *ends) for loc, scale in [(0.25, 1.0), (-3.0, 0.125), (5.0, 400.0)] for ends in INTERVALS
]
# The law, its exact log density, the values to try, the parameters, and how many of those have derivatives.
FAMILIES = {
    "gamma": (
        sj.Gamma,
        lambda y, a, rate: a * log(rate * y) - rate * y - loggamma(a) - log(y),
        lambda a, rate: stats.gamma(a, scale=1 / rate).ppf(LEVELS),
        itertools.product(SIZES, [1e-6, 2.0, 1e6]),
        2,
    ),
    "exponential": (
        sj.Exponential,
        lambda y, rate: log(rate) - rate * y,
        lambda rate: np.array([0.5, 1e4]) / rate,
        itertools.product(SIZES),
        1,
    ),
    "log-normal": (
        sj.LogNormal,
        lambda y, loc, scale: log(mpmath.npdf(log(y), loc, scale) / y),
        lambda loc, scale: stats.lognorm(scale, scale=np.exp(loc)).ppf(LEVELS),
        itertools.product([-20.0, 0.3, 15.0], [0.01, 1.0, 5.0]),
        2,
    ),
    "beta": (
        sj.Beta,
        lambda y, a, b: (a - 1) * log(y) + (b - 1) * mpmath.log1p(-y) - log_beta(a, b),
        lambda a, b: [y for y in np.float32([0.3, *stats.beta(a, b).ppf(LEVELS)]) if y < 1],
        itertools.product(SIZES, SIZES),
        2,
    ),
    "bernoulli": (
        lambda logit: sj.Bernoulli(logits=logit),
        lambda y, logit: y * logit - mpmath.log1p(mpmath.exp(logit)),
        lambda logit: [0, 1],
        itertools.product([-200.0, -3.0, 0.2, 30.0]),
        1,
    ),
    "beta-binomial": (
        lambda a, b, n: sj.BetaBinomial(n, a, b),
        beta_binomial,
        lambda a, b, n: np.round([0, n, n * a / (a + b), 0.999 * n * a / (a + b)]),
        itertools.product(SIZES[::2], SIZES[1::2] + SIZES[-1:], [1, 50, 1e7]),
        2,
    ),
    "truncated": (sj.TruncatedNormal, truncated, lambda *at: scipy_truncated(*at).ppf(LEVELS), BOUNDED, 2),
    "censored": (
        sj.CensoredNormal,
        censored,
        lambda loc, scale, low, high: np.clip([-2000, loc + scale, 2000], low, high),
        BOUNDED,
        2,
    ),
}


@pytest.mark.parametrize("name", FAMILIES)
def test_the_density_and_its_derivatives_keep_their_digits(name):
    law, exact, values, settings, num_smooth = FAMILIES[name]
    ours, faults = jax.jit(jax.value_and_grad(lambda at, y: law(*at).log_prob(y))), []
    for at in (np.array(at, np.float32) for at in settings):
        for y in np.float32(values(*at.astype(float))):
            if name in ("gamma", "beta") and y < 1e-30:
                continue
            with mpmath.workdps(40):
                point = [mpf(float(one)) for one in (y, *at)]
                right = float(exact(*point))
                orders = np.eye(len(point), dtype=int)[1 : 1 + num_smooth].tolist()
                slopes = np.array([float(mpmath.diff(exact, point, order)) for order in orders])
            value, gradient = ours(at, y)
            # Per scale of a location, and per unit of a positive parameter's logarithm.
            units = {"bernoulli": 1.0}.get(
                name, at[1] if law.__name__.endswith("Normal") else at[:num_smooth]
            )
            # One rounding of a shape a moves a slope by a eps, and the density by sqrt(a) eps for each s.d.
            size = {"gamma": at[0], "beta": at[:2].min(), "beta-binomial": at[:2].min()}.get(name, 0.0)
            size = abs(at[0] / at[1]) * 1e3 if name == "log-normal" else size
            errors = (np.abs(gradient[:num_smooth] - slopes) - 1e-3 * np.abs(slopes)) * units
            is_close = abs(value - right) < 2e-5 + 1e-5 * abs(right) + 1e-6 * size**0.5
            if not (is_close and np.all(errors < 1e-3 + 4e-7 * size)):
                faults.append(
                    (at.tolist(), float(y), float(value), right, gradient.tolist(), slopes.tolist())
                )
    assert not faults, "\n".join(map(str, faults))


@pytest.mark.parametrize("total", [0.01, 7.0, 1e6])
def test_compositions_agree_with_scipy_whole_and_with_entries_missing(total):
    shares = np.array([0.125, 0.5, 0.125, 0.25])
    value = shares + np.array([1, -2, 0, 1]) * 2.0 ** -(4 if total < 100 else 11)
    count = 2048 if total < 100 else 2**23
    for law, y, whole, exact in [
        (sj.Dirichlet(total * shares), value, 1, lambda y, p: stats.dirichlet(total * p).logpdf(y)),
        (
            sj.Multinomial(count, shares),
            count * value,
            count,
            lambda y, p: stats.multinomial(count, p).logpmf(y),
        ),
    ]:
        assert law.log_prob(y) == pytest.approx(exact(y, shares), rel=1e-5, abs=2e-4)
        merged = exact([y[0], y[2], whole - y[0] - y[2]], np.array([0.125, 0.125, 0.75]))
        partial = y * [1, np.nan, 1, np.nan]
        assert law.observed_log_prob(partial) == pytest.approx(merged, rel=1e-5, abs=2e-4)
        assert np.isnan(law.log_prob(partial))
        for seen in (partial, y * np.nan):
            slopes = jax.grad(lambda law, seen=seen: law.observed_log_prob(seen))(law)
            assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(slopes))
    slope = jax.grad(lambda shapes: sj.Dirichlet(shapes).log_prob(value))(total * shares)
    assert_allclose(
        slope, np.log(value) + special.psi(total) - special.psi(total * shares), rtol=1e-3, atol=1e-6
    )


LAWS = {
    "gamma": lambda: sj.Gamma(2.5, 40),
    "gammas": lambda: sj.Gamma([0.9, 3e4], 2),
    "exponential": lambda: sj.Exponential(0.01),
    "log-normal": lambda: sj.LogNormal(3, 0.4),
    "beta": lambda: sj.Beta(0.8, 5),
    "bernoulli": lambda: sj.Bernoulli([0.2, 0.9]),
    "beta-binomial": lambda: sj.BetaBinomial(30, 0.7, 2),
    "dirichlet": lambda: sj.Dirichlet([2, 7, 1.5]),
    "multinomial": lambda: sj.Multinomial([6, 2], [0.2, 0.7, 0, 0.1]),
    "truncated": lambda: sj.TruncatedNormal(1, 2, 0),
    "truncated-tail": lambda: sj.TruncatedNormal(50, 1, -1, 0),
    "censored": lambda: sj.CensoredNormal(1, 2, 0, 3),
    "censored-above": lambda: sj.CensoredNormal(4, 2, high=3),
}


@pytest.mark.slow
@pytest.mark.exhaustive(
    but=[
        "gamma",
        "gammas",
        "exponential",
        "log-normal",
        "beta",
        "bernoulli",
        "truncated-tail",
        "censored-above",
    ]
)
@pytest.mark.parametrize("name", LAWS)
def test_draws_density_and_moments_describe_one_law(name):
    check_distribution(LAWS[name]())


def test_the_check_sees_a_wrong_mass_at_a_bound_and_a_wrong_density_of_shares():
    class Uncensored(sj.CensoredNormal):
        def log_prob(self, value):
            return sj.Normal(self.loc, self.scale).log_prob(value)

        observed_log_prob = sj.Distribution.observed_log_prob

    class Doubled(sj.Dirichlet):
        def _log_probs(self, value, is_missing):
            return super()._log_probs(value, is_missing) + np.log(2)

    for law in (Uncensored(1, 2, 0), Doubled([2, 7, 1.5])):
        with pytest.raises(AssertionError, match="share of the draws"):
            check_distribution(law)


@pytest.mark.slow
def test_a_truncated_draw_is_the_exact_quantile_and_has_its_derivatives():
    def draws(at):
        return jax.vmap(lambda index: sj.TruncatedNormal(*at).sample_at(KEY, index))(jnp.arange(2000))

    levels = np.asarray(
        jax.vmap(lambda index: sj.Uniform(0, 1).sample_at(KEY, index))(jnp.arange(2000)), float
    )
    draw, slopes = jax.jit(draws), jax.jit(jax.jacfwd(draws))
    for at in np.array(BOUNDED, np.float32).astype(float):
        exact = scipy_truncated(*at).ppf(levels)
        assert_allclose(draw(at), exact, rtol=3e-7, atol=1e-4 * exact.std(), err_msg=str(at))
        assert np.isfinite(slopes(at)).all()
    for at in np.array([(0.25, 1, -1, 0.5), (-3, 0.25, 0, 0.1), (2, 1, -INF, 0)]):
        for column, step in enumerate(1e-6 * np.eye(4)):
            exact = (scipy_truncated(*at + step).ppf(levels) - scipy_truncated(*at - step).ppf(levels)) / 2e-6
            assert_allclose(slopes(at)[:, column], exact, rtol=1e-3, atol=1e-4)


def test_the_moments_of_bounded_normals_hold_in_the_far_tails():
    both = (sj.TruncatedNormal, sj.CensoredNormal)
    ours = jax.jit(lambda at: jnp.array([[law(*at).mean, law(*at).factor[0, 0]] for law in both]))
    slopes = jax.jit(jax.jacrev(ours))
    for at in np.array(BOUNDED, np.float32):
        with mpmath.workdps(80):
            loc, scale, low, high = (mpf(float(one)) for one in np.clip(at, -1e6, 1e6))
            a, b = (low - loc) / scale, (high - loc) / scale
            mass, tails = mpmath.exp(log_between(a, b)), [(mpmath.ncdf(a), a), (mpmath.ncdf(-b), b)]
            first = (mpmath.npdf(a) - mpmath.npdf(b)) / mass
            spread = 1 + (a * mpmath.npdf(a) - b * mpmath.npdf(b)) / mass - first**2
            mean = mass * first + sum(share * end for share, end in tails)
            variance = mass * spread + sum(
                share * (end - mean) ** 2 for share, end in [*tails, (mass, first)]
            )
            exact = np.array(
                [[loc + scale * m, scale * v**0.5] for m, v in [(first, spread), (mean, variance)]], float
            )
        errors = np.abs(ours(at) - exact)
        assert np.all(errors < 1e-4 * exact[:, 1:] + 2e-7 * np.abs(exact) + 1e-9 * at[1]), (
            at,
            ours(at),
            exact,
        )
        assert np.isfinite(slopes(at)).all(), at


@pytest.mark.slow
def test_float64_has_its_own_precision(float64):
    for name, at, y in [
        ("gamma", (13.0, 2.0), 7.7),
        ("beta", (3e3, 11.0), 0.99),
        ("beta-binomial", (0.4, 20.0, 1e4), 77.0),
        ("truncated", (0.25, 1.0, -INF, INF), 2.0),
        ("truncated", (0.25, 1.0, 30.0, INF), 30.5),
        ("censored", (0.0, 1.0, -200.0, 1.0), -200.0),
    ]:
        with mpmath.workdps(40):
            exact = float(FAMILIES[name][1](*map(mpf, (y, *at))))
        assert FAMILIES[name][0](*at).log_prob(y) == pytest.approx(exact, rel=1e-11)
    level = float(sj.Uniform(0, 1).sample(KEY))
    assert sj.TruncatedNormal(0, 1, 9).sample(KEY) == pytest.approx(
        stats.truncnorm(9, INF).ppf(level), rel=1e-12
    )


@pytest.mark.parametrize(
    ("make", "mean"),
    [
        (lambda a: sj.Gamma(a, 2.0), lambda a: a / 2),
        (lambda a: sj.Exponential(a), lambda a: 1 / a),
        (lambda a: sj.LogNormal(a, a), lambda a: np.exp(a + a**2 / 2)),
        (lambda a: sj.Beta(a, 2.0), lambda a: a / (a + 2)),
        (lambda a: sj.Dirichlet(jnp.stack([a, 1.5, 0.5])), lambda a: a / (a + 2)),
        (lambda a: sj.TruncatedNormal(a, 1.0, 0.0), lambda a: scipy_truncated(a, 1, 0, INF).mean()),
        (lambda a: sj.TruncatedNormal(0.0, 1.0, a), lambda a: scipy_truncated(0, 1, a, INF).mean()),
        (lambda a: sj.CensoredNormal(a, 1.0, 0.0), lambda a: a * stats.norm.cdf(a) + stats.norm.pdf(a)),
        (lambda a: sj.CensoredNormal(0.0, 1.0, a), lambda a: a * stats.norm.cdf(a) + stats.norm.pdf(a)),
    ],
)
def test_both_estimators_give_the_derivative_of_a_mean(make, mean):
    def estimates(a, index):
        law = make(a)
        drawn = law.sample_at(KEY, index)
        pairs = [law.differentiate_at(drawn, pathwise=way, own_draw=True) for way in (False, True)]
        return jnp.stack([x.ravel()[0] * jnp.exp(term - jax.lax.stop_gradient(term)) for x, term in pairs])

    slopes = jax.jit(jax.vmap(jax.jacfwd(estimates), (None, 0)))(0.6, jnp.arange(20_000))
    assert_mean_close(np.asarray(slopes), np.full(2, (mean(0.6001) - mean(0.5999)) / 2e-4))


@pytest.mark.slow
def test_edges_have_no_mass_off_the_support_and_finite_derivatives():
    for law, outside in [
        (sj.Gamma(0.5, 2), [-1, 0, INF]),
        (sj.Exponential(2), [-1e-9, INF]),
        (sj.LogNormal(0, 1), [-1, 0, INF]),
        (sj.Beta(0.5, 2), [-1, 0, 1, 2]),
        (sj.Bernoulli(0.0), [1, 0.5, -1, 2]),
        (sj.BetaBinomial(5, 1, 2), [-1, 0.5, 6, INF]),
        (sj.TruncatedNormal(0, 1, 1), [0.99, INF]),
        (sj.CensoredNormal(0, 1, high=1), [1.01, -INF]),
        (sj.Dirichlet([2, 3]), [[0.5, 0.6], [0, 1], [-0.5, 1.5], [1.5, np.nan]]),
        (sj.Multinomial(3, [0.5, 0.5, 0]), [[1, 1, 0], [1, 1, 1], [4, -1, 0], [1.5, 1.5, 0], [4, np.nan, 0]]),
    ]:
        values = np.array([*outside, np.nan * np.array(outside[0])], float)
        both = jax.vmap(jax.value_and_grad(lambda law, y: law.observed_log_prob(y)), (None, 0))
        found, slopes = jax.jit(both)(law, values)
        assert found.tolist() == [-INF] * len(outside) + [0], law
        assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(slopes)), law
    at_edges = [sj.Gamma(1, 3).log_prob(0), sj.Beta(1, 3).log_prob(0), sj.Dirichlet([3, 1]).log_prob([1, 0])]
    assert_allclose(at_edges, np.log(3), rtol=1e-6)
    assert sj.BetaBinomial(0, 1, 2).log_prob(0) == pytest.approx(0, abs=1e-6)
    # A mean of zero, as when an epidemic has died out.
    for make in (
        lambda x: sj.Gamma(2, 2 / x),
        lambda x: sj.LogNormal(jnp.log(x), 1),
        lambda x: sj.Exponential(1 / x),
    ):
        assert jax.jit(lambda x, make=make: make(x).log_prob(1.0))(0.0) == -INF


def test_a_multinomial_draw_keeps_every_one_of_a_nation():
    law = sj.Multinomial(1_400_000_001, [0.3, 0.7 - 1e-6, 1e-6])
    draws = jax.jit(jax.vmap(lambda index: law.sample_at(KEY, index)))(jnp.arange(50))
    assert np.all(draws.sum(axis=1) == 1_400_000_001)
    exact = [
        stats.multinomial(1_400_000_001, [0.3, 0.7 - 1e-6, 1e-6]).logpmf(row) for row in np.asarray(draws)
    ]
    assert_allclose(jax.jit(jax.vmap(law.log_prob))(draws), exact, atol=0.05)
    with pytest.raises(ValueError, match="jax_enable_x64"):
        sj.BetaBinomial(3e9, 1, 1).sample(KEY)


@pytest.mark.slow
def test_draws_at_tiny_concentrations_have_a_density():
    for law in (sj.Gamma(1e-3, 1), sj.Beta(1e-3, 1e-3), sj.Dirichlet([1e-3] * 3)):
        found = jax.jit(jax.vmap(lambda index, law=law: law.log_prob(law.sample_at(KEY, index))))(
            jnp.arange(500)
        )
        assert np.isfinite(found).all()


def test_bad_arguments_are_named_or_give_nan_when_traced():
    for make, good, bad, message in [
        (lambda a: sj.Gamma(a, 1), 1, -1, "concentration of Gamma must be finite and positive"),
        (lambda a: sj.Exponential(a), 1, -1, "rate of Exponential"),
        (lambda a: sj.LogNormal(0, a), 1, -1, "scale of LogNormal"),
        (lambda a: sj.Beta(1, a), 0.5, -1, "b of Beta"),
        (lambda a: sj.Bernoulli(a), 1, 2, "probability of Bernoulli"),
        (lambda a: sj.BetaBinomial(a, 1, 1), 1, -1, "count of BetaBinomial"),
        (lambda a: sj.TruncatedNormal(0, 1, a, 1), 1, 2, "high - low"),
        (lambda a: sj.CensoredNormal(0, a), 1, -1, "scale of CensoredNormal"),
        (lambda a: sj.Dirichlet([a, 1]), [0.5, 0.5], -1, "concentration of Dirichlet"),
        (lambda a: sj.Multinomial(2, [a, 0.5]), [1, 1], 0.7, "sum of the probabilities"),
    ]:
        with pytest.raises(ValueError, match=message):
            make(bad)
        assert np.isnan(jax.jit(lambda a, make=make, good=good: make(a).log_prob(good))(float(bad)))
    with pytest.raises(ValueError, match="at least two categories"):
        sj.Dirichlet(1.0)
    with pytest.raises(ValueError, match="one for each row"):
        sj.Multinomial([1, 2, 3], np.full((2, 2), 0.5))
    with pytest.raises(ValueError, match="one entry for each category"):
        sj.Dirichlet([1, 2]).log_prob([0.2, 0.3, 0.5])


class Rates(sj.Model):
    """Independent gamma rates, so the counts are negative binomial."""

    shape: jax.Array = sj.positive()

    def initial(self):
        return sj.Gamma(self.shape, 0.5)

    def transition(self, x, u):
        return self.initial()

    def observation(self, x, u):
        return sj.Poisson(x)


@pytest.mark.slow
def test_a_gamma_transition_gives_the_exact_likelihood_and_score():
    def exact(shape):
        return stats.nbinom(shape, 1 / 3).logpmf(y).sum()

    def run(key):
        return jax.value_and_grad(sj.log_likelihood)(Rates(1.5), y, sj.ParticleFilter(2000), key=key)

    y = np.array([0.0, 7, 2, 12, 3])
    values, slopes = jax.jit(jax.vmap(run))(jax.random.split(KEY, 30))
    assert_mean_close(np.exp(values - exact(1.5)), 1.0)
    assert_mean_close(np.asarray(slopes.shape), (exact(1.5001) - exact(1.4999)) / 2e-4)


@pytest.mark.slow
def test_a_posterior_under_a_log_normal_prior_is_that_of_quadrature():
    def density(q):
        covariance = 1 + q * np.minimum.outer(np.arange(4), np.arange(4)) + np.eye(4)
        return stats.multivariate_normal(cov=covariance).pdf(y) * stats.lognorm(0.7, scale=np.e).pdf(q)

    y, model = np.array([1.0, 2, -1, 3]), sj.models.LocalLevel(1, 1, initial_mean=0, initial_variance=1)
    posterior = sj.sample_posterior(
        model,
        y,
        sj.Kalman(),
        lambda model: sj.LogNormal(1, 0.7).log_prob(model.state_variance),
        key=KEY,
        frozen="observation_variance",
    )
    mean = integrate.quad(lambda q: q * density(q), 0, 99)[0] / integrate.quad(density, 0, 99)[0]
    draws = np.asarray(posterior.draws.state_variance)
    assert_mean_close(draws.reshape(40, -1).mean(axis=1), mean)


class Floored(sj.models.LocalLevel):
    def transition(self, x, u):
        return sj.CensoredNormal(x, jnp.sqrt(self.state_variance), 0)


@pytest.mark.parametrize(
    "method",
    [
        sj.ParticleFilter(9, proposal=sj.proposals.Linearised()),
        sj.ParticleFilter(9, proposal=sj.proposals.Laplace()),
        sj.ParticleFilter(9, move=sj.kernels.RandomWalk()),
        sj.PathLaplace(),
    ],
)
def test_a_method_that_would_miss_the_mass_at_a_bound_refuses(method):
    with pytest.raises(TypeError, match="CensoredNormal puts mass on a bound"):
        sj.log_likelihood(Floored(1, 1), [1.0, 2.0], method, key=KEY if method.is_random else None)


@pytest.mark.slow
def test_only_the_derivative_in_a_bound_of_an_observation_warns(recwarn):
    class Limited(sj.models.LocalLevel):
        def observation(self, x, u):
            return sj.TruncatedNormal(x, jnp.sqrt(self.observation_variance), u)

    def value(model, limits):
        return sj.log_likelihood(model, [1.0, 2.0], sj.ParticleFilter(99), key=KEY, inputs=limits)

    model = Limited(1, 1, initial_variance=1)
    assert np.isfinite(jax.grad(value)(model, jnp.zeros(2)).state_variance)
    assert not recwarn
    with pytest.warns(sj.ModelWarning, match="moves with its parameters"):
        jax.grad(value, 1)(model, jnp.zeros(2))
