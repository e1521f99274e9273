import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import smcjax as sj
from tests.reference import assert_mean_close, exact_flat, slope


class Trend(sj.Model):
    """A flat level and coefficient beside a proper autoregression, seen twice in correlated noise."""

    memory: jax.Array = sj.real(default=0.6)
    scale: jax.Array = sj.positive(default=0.5)
    noise: jax.Array = sj.covariance(default=((1.0, 0.3), (0.3, 0.5)))

    def initial(self):
        return sj.Product({"a": sj.Normal(1.0, 2 * self.scale), "b": sj.Diffuse(2)})

    def transition(self, x, u):
        walk = sj.Normal(x["b"] + jnp.array([0.2 * x["a"], 0]), jnp.array([self.scale, 0]))
        return sj.Product({"a": sj.Normal(self.memory * x["a"], 1.0), "b": walk})

    def observation(self, x, u):
        level, effect = x["b"]
        return sj.MultivariateNormal(
            jnp.array([level + u * effect, level + self.memory * x["a"]]), self.noise
        )


def exact_trend(y, u, memory=0.6, scale=0.5):
    H = np.array([[[0, 1, row], [memory, 1, 0]] for row in u])
    F, Q = [[memory, 0, 0], [0.2, 1, 0], [0, 0, 1]], np.diag([1, scale**2, 0])
    return exact_flat(y, [1, 0, 0], np.diag([4 * scale**2, 0, 0]), [1, 2], F, Q, H, [[1, 0.3], [0.3, 0.5]])


def trend_series(num_steps=21):
    """The coefficient is first seen at step 4."""
    rng = np.random.default_rng(0)
    u = np.where(np.arange(num_steps) < 4, 0, rng.normal(size=num_steps))
    y = 50 + rng.normal(size=(num_steps, 2)) + np.outer(3 * u, [1, 0])
    y[0], y[2, 0], y[7], y[9, 1] = np.nan, np.nan, np.nan, np.nan
    return y, u


def flat(tree):
    return np.column_stack([tree["a"], tree["b"]])


@pytest.mark.slow
@pytest.mark.exhaustive(but=["False"])
@pytest.mark.parametrize("parallel", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_filter_and_smoother_are_exact(parallel):
    (y, u), method = trend_series(), sj.Kalman(parallel=parallel)
    exact, filtered = exact_trend(y, u), sj.filter(Trend(), y, method, inputs=u)
    assert_allclose(filtered.log_likelihood, exact.log_likelihood, atol=2e-4)
    for step in (4, 7, 20):
        so_far = exact_trend(y[: step + 1], u[: step + 1])
        assert_allclose(flat(filtered.mean)[step], so_far.smoothed_mean[-1], atol=2e-4)
        assert_allclose(flat(filtered.variance)[step], so_far.smoothed_variance[-1], rtol=2e-4)
    assert np.isinf(flat(filtered.variance)).sum(axis=0).tolist() == [0, 1, 4]
    smoothed = sj.smooth(Trend(), y, method, inputs=u, key=jax.random.key(0), num_paths=4000)
    assert_allclose(flat(smoothed.mean), exact.smoothed_mean, atol=2e-4)
    assert_allclose(flat(smoothed.variance), exact.smoothed_variance, rtol=2e-4)
    ends = np.asarray(smoothed.paths["b"])[[0, -1], :, 0] - exact.smoothed_mean[[0, -1], 1, None]
    assert_mean_close(ends[0] * ends[1], exact.smoothed_covariance[1, -2])


@pytest.mark.slow
def test_a_lagged_smoother_knows_what_is_still_flat():
    y, u = trend_series()
    smoothed, so_far = sj.smooth(Trend(), y, sj.Kalman(), inputs=u, lag=2), exact_trend(y[:6], u[:6])
    assert_allclose(flat(smoothed.mean)[3], so_far.smoothed_mean[3], atol=2e-4)
    assert_allclose(flat(smoothed.variance)[3], so_far.smoothed_variance[3], rtol=2e-4)
    assert np.isinf(flat(smoothed.variance)[:, 2]).sum() == 2


@pytest.mark.slow
@pytest.mark.exhaustive(but=["likelihood"])
@pytest.mark.parametrize(
    ("verb", "method"),
    [
        (sj.log_likelihood, sj.Kalman()),
        (lambda *given, inputs: sj.filter(*given, inputs=inputs).log_likelihood, sj.Kalman()),
        (sj.log_likelihood, sj.PathLaplace()),
    ],
    ids=["likelihood", "filter", "laplace"],
)
def test_the_likelihood_and_its_score_are_exact(verb, method):
    y, u = trend_series()
    value, score = jax.jit(jax.value_and_grad(lambda model: verb(model, y, method, inputs=u)))(Trend())
    assert_allclose(value, exact_trend(y, u).log_likelihood, atol=2e-4)
    exact = slope(lambda at: exact_trend(y, u, *at).log_likelihood, [0.6, 0.5])
    assert_allclose([score.memory, score.scale], exact, atol=2e-3)


@pytest.mark.slow
@pytest.mark.exhaustive
@pytest.mark.parametrize("route", ["likelihood", "panel", "filter"])
def test_second_derivatives_are_exact(float64, route):
    y, u = trend_series()

    def ours(at):
        if route == "filter":
            return sj.filter(Trend(*at), y, sj.Kalman(), inputs=u).log_likelihood
        if route == "panel":
            return sj.log_likelihood(Trend(*at), [y, y], sj.Kalman(), inputs=[u, u]) / 2
        return sj.log_likelihood(Trend(*at), y, sj.Kalman(), inputs=u)

    def score(at):
        return slope(lambda near: exact_trend(y, u, *near).log_likelihood, at, 1e-4)

    assert_allclose(
        jax.jit(jax.hessian(ours))(jnp.array([0.6, 0.5])), slope(score, [0.6, 0.5], 1e-3), atol=1e-3
    )


@pytest.mark.slow
def test_a_run_can_stop_while_flat_and_go_on(tmp_path):
    y, u = trend_series(16)
    u[:8] = 0
    with pytest.warns(sj.ModelWarning, match="do not determine"):
        first = sj.filter(Trend(), y[:8], sj.Kalman(), inputs=u[:8])
    with pytest.raises(ValueError, match="do not determine"):
        sj.forecast(Trend(), first.state, 2, key=jax.random.key(0), inputs=u[:2])
    sj.save(tmp_path / "state", first.state)
    state = sj.load(tmp_path / "state", sj.Kalman().init(Trend()))
    rest = sj.filter(Trend(), y[8:], sj.Kalman(), inputs=u[8:], state=state)
    assert_allclose(rest.log_likelihood, exact_trend(y, u).log_likelihood, atol=2e-4)


@pytest.mark.slow
def test_each_series_of_a_panel_has_its_own_flat_start():
    y, u = trend_series(30)
    panel, inputs = [y[:21], y[21:] + 100], [u[:21], u[21:]]
    exact = sum(exact_trend(*own).log_likelihood for own in zip(panel, inputs, strict=True))
    assert_allclose(sj.log_likelihood(Trend(), panel, sj.Kalman(), inputs=inputs), exact, atol=5e-4)


class Regression(sj.Model):
    scale: jax.Array = sj.positive(default=0.5)

    def initial(self):
        return sj.Diffuse(2)

    def transition(self, x, u):
        return sj.Normal(x, 0.0)

    def observation(self, x, u):
        return sj.Normal(x[0] + u * x[1], self.scale)


@pytest.mark.slow
@pytest.mark.parametrize("covariate", [lambda w: 1e6 + 1e4 * w, lambda w: 1e-9 * w, lambda w: 2024 + w / 10])
def test_badly_scaled_covariates_keep_their_digits_in_float32(covariate):
    rng = np.random.default_rng(0)
    w = np.sort(rng.normal(size=60))
    y, u = 3 + 2 * w + 0.5 * rng.normal(size=60), covariate(w).astype(np.float32)
    centred = u.astype(float) - u.mean(dtype=float)
    effect = centred @ y / (centred @ centred)
    squares = np.sum((y - y.mean() - effect * centred) ** 2)
    exact = -29 * np.log(2 * np.pi * 0.25) - np.log(60 * centred @ centred) / 2 - 2 * squares
    result = sj.filter(Regression(), y, sj.Kalman(), inputs=u)
    assert_allclose(
        [result.log_likelihood, sj.log_likelihood(Regression(), y, sj.Kalman(), inputs=u)], exact, atol=0.05
    )
    assert_allclose(result.mean[-1, 1], effect, rtol=2e-3)
    assert_allclose(result.variance[-1, 1], 0.25 / (centred @ centred), rtol=5e-3)


@pytest.mark.slow
def test_a_flat_part_that_is_never_determined_is_refused():
    y, u = np.random.default_rng(0).normal(size=60), np.full(60, 0.1, np.float32)
    for verb in (sj.log_likelihood, sj.smooth, sj.fit):
        with pytest.raises(ValueError, match="do not determine all of the flat part"):
            verb(Regression(), y, sj.Kalman(), inputs=u)
    assert np.isnan(jax.jit(lambda y: sj.log_likelihood(Regression(), y, sj.Kalman(), inputs=u))(y))


@pytest.mark.slow
def test_the_nile():
    from statsmodels.datasets import nile

    model, y = sj.models.LocalLevel(1469.1, 15099, diffuse=True), nile.load().data["volume"]
    assert_allclose(sj.log_likelihood(model, y, sj.Kalman()), -632.5456, atol=3e-4)
    twisted = sj.log_likelihood(model, y, sj.TwistedParticleFilter(4), key=jax.random.key(0))
    assert_allclose(twisted, -632.5456, atol=2e-3)
    scores = sj.diagnostics.residuals(model, y, sj.Kalman())
    assert np.isnan(scores[0])
    assert_allclose(scores[1], (y[1] - y[0]) / np.sqrt(1469.1 + 2 * 15099), rtol=1e-5)


@pytest.mark.slow
def test_a_diffuse_fit_suits_any_units():
    rng = np.random.default_rng(0)
    y = 1.5e6 + 1e4 * (np.cumsum(rng.normal(size=60)) + 2 * rng.normal(size=60))
    fitted = sj.fit(sj.models.LocalLevel(1e8, 4e8, diffuse=True), y, sj.Kalman()).model
    assert_allclose([fitted.state_variance, fitted.observation_variance], [1.46e8, 4.14e8], rtol=5e-3)


def test_what_cannot_start_flat_says_so():
    model = sj.models.LocalLevel(1, 1, diffuse=True)
    with pytest.raises(TypeError, match="proper initial law"):
        sj.simulate(model, 3, key=jax.random.key(0))
    for method in (sj.ParticleFilter(10), sj.UnscentedKalman(), sj.EnsembleKalman(10)):
        with pytest.raises(TypeError, match="proper initial law"):
            sj.filter(model, [1.0, 2.0], method, key=jax.random.key(0))

    class Threshold(Regression):
        def transition(self, x, u):
            return sj.Normal(x + (x > 1e6), 1.0)

    with pytest.raises(TypeError, match=r"transition of Threshold.*PathLaplace"):
        sj.filter(Threshold(), [1.0, 2.0], sj.Kalman(), inputs=[1.0, 2.0])


def test_under_jit_a_panel_with_an_undetermined_series_has_no_likelihood():
    # Lengths so unequal take the filter's route. One reading cannot fix both a level and a slope.
    y = np.random.default_rng(0).normal(size=300).cumsum()
    model = sj.models.Structural.from_data(y, trend="linear")
    total = jax.jit(lambda short: sj.log_likelihood(model, sj.Panel([y, *[short] * 8]), sj.Kalman()))
    assert np.isfinite(total(np.array([1.0, 2.0, 4.0])))
    assert np.isnan(total(np.array([1.0, np.nan, np.nan])))
