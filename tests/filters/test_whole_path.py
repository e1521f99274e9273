"""The Laplace approximation and the twisted filter, against dense algebra and quadrature."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats

import smcjax as sj
from smcjax.testing import check_method
from tests.devices.lowering import assert_lowers
from tests.reference import (
    Autoregression,
    Drifting,
    TwoStates,
    assert_mean_close,
    drifting_series,
    exact_drifting,
    exact_volatility,
    keys,
    slope,
)

KEY, LAPLACE = jax.random.key(0), sj.PathLaplace()


@pytest.mark.slow
@pytest.mark.exhaustive
@pytest.mark.parametrize(
    "method", [LAPLACE, sj.TwistedParticleFilter(3, resample_every=2)], ids=["laplace", "twisted"]
)
def test_exact_on_a_linear_gaussian_panel_with_gaps_and_inputs(method):
    y, u = drifting_series()
    cuts = [slice(None), slice(2, 3), slice(1, 5)]
    exact = [exact_drifting(y[cut], u[cut]) for cut in cuts]
    panel, inputs = sj.Panel([y[cut] for cut in cuts]), [u[cut] for cut in cuts]
    options = {"key": KEY, "inputs": inputs}
    smoothed = sj.smooth(Drifting(), panel, method, num_paths=4000, **options)
    assert_allclose(
        [one.log_likelihood for one in smoothed], [one.log_likelihood for one in exact], atol=2e-3
    )
    if method is LAPLACE:
        for found, right in zip(smoothed, exact, strict=True):
            assert_allclose(found.mean, right.smoothed_mean, atol=1e-3)
            assert_allclose(found.variance, right.smoothed_variance, rtol=1e-3)
        assert_allclose(
            np.cov(smoothed[0].paths.swapaxes(0, 1).reshape(4000, -1).T),
            exact[0].smoothed_covariance,
            atol=0.05,
        )
    score = jax.grad(sj.log_likelihood)(Drifting(), panel, method, **options)
    right = slope(
        lambda at: sum(
            exact_drifting(y[cut], u[cut], at[0], sensor_scale=at[1]).log_likelihood for cut in cuts
        ),
        [0.8, 0.9],
    )
    assert_allclose([score.damping, score.sensor_scale], right, rtol=3e-3)


class Trend(sj.Model):
    """A smooth trend, whose level has no noise of its own, in a dict."""

    scale: jax.Array = sj.positive(default=0.3)

    def initial(self):
        return sj.Product({"level": sj.Normal(1, 1), "slope": sj.Normal(0, 0.5)})

    def transition(self, x, u):
        return sj.Product(
            {"level": sj.Normal(x["level"] + x["slope"], 0), "slope": sj.Normal(x["slope"], self.scale)}
        )

    def observation(self, x, u):
        return sj.Poisson(jnp.exp(x["level"]))


def dense_laplace(cost, size):
    """The Laplace log-likelihood and the mode, from the whole Hessian of a cost."""
    parts = jax.jit(cost), jax.jit(jax.grad(cost)), jax.jit(jax.hessian(cost))
    mode = optimize.minimize(
        parts[0], np.zeros(size), jac=parts[1], hess=parts[2], method="trust-exact", tol=1e-12
    ).x
    return -parts[0](mode) - np.linalg.slogdet(parts[2](mode) / (2 * np.pi))[1] / 2, mode


@pytest.mark.slow
@pytest.mark.usefixtures("float64")
def test_singular_noise_behind_counts():
    y = np.array([3, 0, np.nan, 9, 40, 700, 300.0])

    def levels(noise):
        slopes = jnp.cumsum(jnp.array([0.5, *[0.3] * 5]) * noise[1:])
        return 1 + noise[0] + jnp.concatenate([jnp.zeros(1), jnp.cumsum(slopes)])

    def cost(noise):
        seen = ~np.isnan(y)
        return (
            -jax.scipy.stats.norm.logpdf(noise).sum()
            - jax.scipy.stats.poisson.logpmf(y[seen], jnp.exp(levels(noise))[seen]).sum()
        )

    total, mode = dense_laplace(cost, 7)
    smoothed = sj.smooth(Trend(), y, LAPLACE)
    assert_allclose(smoothed.log_likelihood, total, rtol=1e-8)
    assert_allclose(smoothed.mean["level"], levels(mode), atol=1e-6)


class Bent(sj.Model):
    """A nonlinear transition, and an observation that is not log-concave."""

    a: jax.Array = sj.real(default=0.9)
    scale: jax.Array = sj.positive(default=0.6)
    kind: str = eqx.field(static=True, default="normal")

    def initial(self):
        return sj.Normal(0.5, 1)

    def transition(self, x, u):
        mean = self.a * x + 0.5 * jnp.sin(2 * x)
        if self.kind == "student":
            return sj.StudentT(5, mean, self.scale)
        return sj.Normal(mean, self.scale * (jnp.sqrt(1 + x**2 / 4) if self.kind == "growing" else 1))

    def observation(self, x, u):
        return sj.StudentT(3, x, 0.5)


BENT = np.array([0.9, 1.6, np.nan, 7.0, 1.1, 0.4, 1.5])


def bent_transition(kind, a, scale, x, successor, library=stats):
    arrays = np if library is stats else jnp
    mean = a * x + 0.5 * arrays.sin(2 * x)
    if kind == "student":
        return library.t.logpdf(successor, 5, mean, scale)
    return library.norm.logpdf(
        successor, mean, scale * (arrays.sqrt(1 + x**2 / 4) if kind == "growing" else 1)
    )


def bent_laplace(kind, a, scale):
    def cost(x):
        seen, library = ~np.isnan(BENT), jax.scipy.stats
        moves = library.norm.logpdf(x[0], 0.5) + bent_transition(kind, a, scale, x[:-1], x[1:], library).sum()
        return -moves - library.t.logpdf(BENT[seen], 3, x[seen], 0.5).sum()

    return dense_laplace(lambda offsets: cost(offsets + 1), len(BENT))[0]


def bent_exact(kind, a=0.9, scale=0.6):
    """The log-likelihood and the smoothed means, by quadrature."""
    grid, width = np.linspace(-15, 20, 1400, retstep=True)
    kernel = width * np.exp(bent_transition(kind, a, scale, grid[:, None], grid[None]))
    likelihoods = np.nan_to_num(stats.t.pdf(BENT[:, None], 3, grid, 0.5), nan=1)
    forward, backward = [width * stats.norm.pdf(grid, 0.5) * likelihoods[0]], [np.ones_like(grid)]
    for ahead, behind in zip(likelihoods[1:], likelihoods[:0:-1], strict=True):
        forward.append(forward[-1] @ kernel * ahead)
        backward.insert(0, kernel @ (behind * backward[0]))
    return np.log(forward[-1].sum()), np.multiply(forward, backward) @ grid / forward[-1].sum()


@pytest.mark.slow
@pytest.mark.exhaustive(but=["growing"])
@pytest.mark.usefixtures("float64")
@pytest.mark.parametrize("kind", ["student", "growing"])
def test_the_value_is_that_of_the_dense_hessian(kind):
    assert_allclose(
        sj.log_likelihood(Bent(kind=kind), BENT, LAPLACE), bent_laplace(kind, 0.9, 0.6), rtol=1e-7
    )


@pytest.mark.slow
@pytest.mark.exhaustive
@pytest.mark.usefixtures("float64")
def test_the_first_and_second_derivatives_are_exact_under_jit_and_vmap():
    def total(at):
        return sj.log_likelihood(Bent(*at), BENT, LAPLACE)

    at, steps = np.array([0.9, 0.6]), 1e-5 * np.array([[0, 0], [1, 0], [0, 1], [-1, 0], [0, -1]])
    values, scores = jax.jit(jax.vmap(jax.value_and_grad(total)))(at + steps)
    assert_allclose(values[0], bent_laplace("normal", *at), rtol=1e-7)
    assert_allclose(scores[0], (values[1:3] - values[3:]) / 2e-5, rtol=1e-4)
    assert_allclose(jax.jit(jax.hessian(total))(at), (scores[1:3] - scores[3:]) / 2e-5, rtol=1e-4)


@pytest.mark.slow
@pytest.mark.exhaustive(but=["one", "resampling"])
@pytest.mark.parametrize(
    ("kind", "method"),
    [
        ("normal", sj.TwistedParticleFilter(1)),
        ("student", sj.TwistedParticleFilter(5, resample_every=2, threshold=1)),
        ("growing", sj.TwistedParticleFilter(8, resample_every=4, max_iterations=2)),
    ],
    ids=["one", "resampling", "unfinished"],
)
def test_the_twisted_likelihood_is_unbiased(kind, method):
    # The weights of this small problem have a heavy tail, which takes many runs to see.
    totals = jax.jit(jax.vmap(lambda key: sj.log_likelihood(Bent(kind=kind), BENT, method, key=key)))(
        keys(200_000)
    )
    ratios = np.exp(np.asarray(totals, float) - bent_exact(kind)[0])
    assert_mean_close(ratios, 1)
    assert ratios.std() / len(ratios) ** 0.5 < 0.03


@pytest.mark.slow
@pytest.mark.exhaustive
def test_the_twisted_score_and_smoother_are_consistent():
    method, (_, means) = sj.TwistedParticleFilter(2000, resample_every=2, threshold=1), bent_exact("normal")
    score = jax.grad(lambda at, key: sj.log_likelihood(Bent(*at), BENT, method, key=key))
    right = slope(lambda at: bent_exact("normal", *at)[0], [0.9, 0.6])
    assert_mean_close(jax.jit(jax.vmap(score, (None, 0)))(jnp.array([0.9, 0.6]), keys(60)), right, slack=0.03)
    assert_mean_close(
        jax.jit(jax.vmap(lambda key: sj.smooth(Bent(), BENT, method, key=key).mean))(keys(60)),
        means,
        slack=0.01,
    )


@pytest.mark.slow
@pytest.mark.exhaustive
def test_a_long_track_that_circles_a_bearing_sensor_is_found():
    turns = np.linspace(0, 4 * np.pi, 200)
    places, rng = 100 * np.column_stack([np.cos(turns), np.sin(turns)]), np.random.default_rng(0)
    y = np.column_stack(
        [np.angle(np.exp(1j * (turns + 0.02 * rng.normal(size=200)))), 100 + 2 * rng.normal(size=200)]
    )
    model = sj.models.BearingsRange(0.5, 0.02, 2.0, [100, 0, 0, 6], [5, 2, 5, 2])
    smoothed = sj.smooth(model, y, LAPLACE)
    assert np.abs(smoothed.mean[:, ::2] - places).max() < 5
    twisted = sj.smooth(model, y, sj.TwistedParticleFilter(200), key=KEY)
    assert twisted.health.ok
    assert_allclose(twisted.log_likelihood, smoothed.log_likelihood, atol=0.3)


@pytest.mark.slow
@pytest.mark.exhaustive
def test_a_failed_search_and_a_poor_approximation_are_told():
    with pytest.raises(ValueError, match="found no mode"):
        sj.log_likelihood(Bent(), BENT, sj.PathLaplace(max_iterations=2))

    class Mirrored(Autoregression):
        def observation(self, x, u):
            return sj.Mixture([0.5, 0.5], [sj.Normal(x, 0.05), sj.Normal(x, 3)])

    y = sj.simulate(Mirrored(0.5), 300, key=KEY)[1]
    with pytest.warns(sj.WeightCollapseWarning, match="poor approximation"):
        sj.log_likelihood(Mirrored(0.5), y, sj.TwistedParticleFilter(50), key=KEY)


class Simulated(Autoregression):
    def transition(self, x, u):
        return sj.Simulator(lambda key: x + jax.random.normal(key))


class Boxed(Autoregression):
    def observation(self, x, u):
        return sj.Uniform(x - 1, x + 1)


@pytest.mark.slow
@pytest.mark.exhaustive(but=["laplace"])
@pytest.mark.parametrize("method", [LAPLACE, sj.TwistedParticleFilter(4)], ids=["laplace", "twisted"])
def test_what_they_cannot_do_names_a_method_that_can(method):
    for model in (TwoStates(), Simulated(), Boxed()):
        with pytest.raises(TypeError, match=r"Use sj\.ParticleFilter"):
            sj.log_likelihood(model, [1, 0], method, key=KEY)
    for verb in (sj.filter, sj.fit_online, sj.diagnostics.residuals):
        with pytest.raises(TypeError, match=r"no filtering distributions.*sj\.ParticleFilter"):
            verb(Autoregression(), [1, 2], method, key=KEY)
    with pytest.raises(TypeError, match="takes no lag"):
        sj.smooth(Autoregression(), [1, 2], method, key=KEY, lag=1)
    assert_lowers(jax.jit(jax.grad(lambda model: sj.log_likelihood(model, BENT, method, key=KEY))), Bent())


@pytest.mark.slow
@pytest.mark.exhaustive
@pytest.mark.parametrize(
    "method", [LAPLACE, sj.TwistedParticleFilter(200, resample_every=2)], ids=["laplace", "twisted"]
)
def test_they_pass_the_public_check(method):
    check_method(method, gradient=True)


@pytest.mark.slow
@pytest.mark.exhaustive
def test_the_published_values_on_real_data(data):
    class Neuron(Autoregression):
        def observation(self, x, u):
            return sj.Binomial(50, logits=x)

    counts = pd.read_csv(data / "thalamic.csv")["count"]
    assert sj.log_likelihood(Neuron(0.99, 0.11), counts, LAPLACE) == pytest.approx(-3106.007, abs=0.01)
    error = sj.diagnostics.log_likelihood_error(
        Neuron(0.99, 0.11), counts, sj.TwistedParticleFilter(200), key=KEY
    )
    assert abs(error.log_likelihood + 3103.924) < 4 * error.standard_error < 0.5

    returns = pd.read_csv(data / "gbp_usd_1981_1985.csv")["return_pct"]
    returns -= returns.mean()
    for start in [(0, 0.9, 0.3), (8, -0.5, 3), (-12, 0.1, 0.01)]:
        fitted = sj.fit(sj.models.StochasticVolatility(*start), returns, LAPLACE)
        assert fitted.converged
        assert_allclose(
            [fitted.log_likelihood, *jax.tree.leaves(fitted.model)],
            [-918.793, -0.9183, 0.9743, 0.1697],
            atol=1e-3,
        )
    polished = sj.fit(fitted.model, returns, sj.TwistedParticleFilter(100), key=KEY)
    assert polished.converged
    assert (
        exact_volatility(returns.to_numpy(), *map(float, jax.tree.leaves(polished.model))) > -918.653 - 0.01
    )
    assert polished.health.laplace_error == pytest.approx(-0.14, abs=4 * float(polished.log_likelihood_error))
