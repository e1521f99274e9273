"""Every result that is a function of the parameters has the exact derivative on a linear model, or refuses.

The exact ones are central differences of a joint Gaussian in NumPy. A random method must come within 4.5
standard errors of them over its runs, plus a fiftieth of the result's largest derivative for a bias of 1 / N.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.flatten_util import ravel_pytree
from numpy.testing import assert_allclose
from scipy.stats import norm

import smcjax as sj
from tests.reference import Drifting, TwoStates, drifting_series, exact_drifting, keys, slope

Y, U = drifting_series()
FUTURE = np.array([0.4, -0.3])
NOISE = np.array([[0.5, 0.2], [0.2, 0.3]])
CENTRE = np.array([100.0, -20.0])
AT = np.array([0.8, 1.0, 0.9])  # the damping, a factor of the noise, and the sensor's scale
LEVEL, LAG = 0.8, 2
NUM_RUNS, NUM_DRAWS, NUM_ERRORS, BIAS = 48, 4000, 4.5, 0.02


def model_at(point):
    return Drifting(point[0], point[1] * NOISE, point[2])


def exact_at(point, y=Y, u=U):
    return exact_drifting(y, u, point[0], point[1] * NOISE, point[2])


def seen_until(step):
    return np.where(np.arange(len(Y))[:, None] < step, Y, np.nan)


def sensor(u):
    return np.array([[1.0, 0.5], [u, -1.0]])


def predicted(point, states, step, u):
    """The mean and the standard deviation of an observation, from the joint law of the states."""
    own = slice(2 * step, 2 * step + 2)
    spread = sensor(u) @ states.smoothed_covariance[own, own] @ sensor(u).T
    return sensor(u) @ states.smoothed_mean[step], np.sqrt(np.diag(spread) + point[2] ** 2 * np.array([1, 2]))


def of_draws(name, draws):
    """From (M, D) draws: their two moments, and a function of each entry that is not quadratic."""
    return {
        f"{name} mean": draws.mean(0),
        f"{name} covariance": jnp.cov(draws.T),
        f"{name} sine": jnp.sin(draws).mean(0),
    }


def of_gaussian(name, mean, covariance):
    sine = np.sin(mean) * np.exp(-np.diag(covariance) / 2)
    return {f"{name} mean": mean, f"{name} covariance": covariance, f"{name} sine": sine}


def side_by_side(paths):
    return paths.swapaxes(0, 1).reshape(paths.shape[1], -1)


def filtering(point, method, key):
    model, (filter_key, draw_key) = model_at(point), jax.random.split(key)
    result = sj.filter(model, Y, method, key=filter_key, inputs=U, history=True)
    forecast = sj.forecast(model, result.state, 2, key=draw_key, inputs=FUTURE, num_samples=NUM_DRAWS)
    found = {
        "mean": result.mean,
        "variance": result.variance,
        "quantiles": result.history.quantiles(LEVEL),
        **of_draws("sample", result.state.sample(draw_key, NUM_DRAWS)),
        **of_draws("forecast states", side_by_side(forecast[0])),
    }
    if result.log_likelihood is not None:
        found |= {"likelihood": result.log_likelihood, "increments": result.log_likelihood_increments}
    return found | {"forecast mean": forecast.mean, "interval": jnp.stack(forecast.interval(LEVEL))}


def predicting(point, method, key):
    found = sj.diagnostics.residuals(model_at(point), Y, method, key=key, inputs=U, num_samples=NUM_DRAWS)
    return {"residuals": found[~np.isnan(Y)]}


def smoothing(point, method, key):
    model, (smooth_key, draw_key) = model_at(point), jax.random.split(key)
    result = sj.smooth(model, Y, method, key=smooth_key, inputs=U, num_paths=NUM_DRAWS)
    forecast = sj.forecast(model, result, 2, key=draw_key, inputs=FUTURE, num_samples=NUM_DRAWS)
    return {
        "likelihood": result.log_likelihood,
        "smoothed mean": result.mean,
        "smoothed variance": result.variance,
        "forecast mean": forecast.mean,
        **of_draws("paths", side_by_side(result.paths)),
    }


def lagging(point, method, key):
    result = sj.smooth(model_at(point), Y, method, key=key, inputs=U, lag=LAG)
    return {"lagged mean": result.mean, "lagged variance": result.variance}


def likelihood(point, method, key):
    return {"likelihood": sj.log_likelihood(model_at(point), Y, method, key=key, inputs=U)}


def exact_results(point):
    whole, steps = exact_at(point), range(len(Y))
    prefixes = [exact_at(point, seen_until(step)) for step in range(len(Y) + 1)]
    lagged = [prefixes[min(step + LAG + 1, len(Y))] for step in steps]
    ahead = exact_at(point, np.concatenate([Y, np.full((2, 2), np.nan)]), np.concatenate([U, FUTURE]))
    means, deviations = np.stack([predicted(point, ahead, len(Y) + at, FUTURE[at]) for at in (0, 1)], axis=1)
    expected, spreads = np.stack([predicted(point, prefixes[at], at, U[at]) for at in steps], axis=1)
    reach = norm.ppf((1 + LEVEL) / 2) * deviations
    return {
        "likelihood": whole.log_likelihood,
        "increments": np.diff([prefix.log_likelihood for prefix in prefixes]),
        "mean": whole.mean,
        "variance": whole.variance,
        "quantiles": whole.mean + norm.ppf(LEVEL) * np.sqrt(whole.variance),
        "forecast mean": means,
        "interval": np.stack([means - reach, means + reach]),
        "residuals": ((Y - expected) / spreads)[~np.isnan(Y)],
        "smoothed mean": whole.smoothed_mean,
        "smoothed variance": whole.smoothed_variance,
        "lagged mean": np.array([lagged[at].smoothed_mean[at] for at in steps]),
        "lagged variance": np.array([lagged[at].smoothed_variance[at] for at in steps]),
        **of_gaussian("sample", whole.mean[-1], whole.smoothed_covariance[-2:, -2:]),
        **of_gaussian(
            "forecast states", ahead.smoothed_mean[-2:].ravel(), ahead.smoothed_covariance[-4:, -4:]
        ),
        **of_gaussian("paths", whole.smoothed_mean.ravel(), whole.smoothed_covariance),
    }


@functools.cache
def exact_derivatives():
    """By name, with the parameters on the last axis."""
    results = functools.cache(lambda point: exact_results(np.array(point)))
    return {
        name: np.moveaxis(slope(lambda point, name=name: results(tuple(point))[name], AT), 0, -1)
        for name in results(tuple(AT))
    }


def guide(model, x, y, u):
    return sj.Normal(model.transition(x, u).mean, jnp.array([1.0, 0.8]))


METHODS = {
    "Kalman": sj.Kalman(),
    "unscented": sj.UnscentedKalman(),
    "ensemble": sj.EnsembleKalman(1000),
    "transform": sj.EnsembleKalman(1000, update="transform"),
    "flow": sj.FlowFilter(1000),
    "bootstrap": sj.ParticleFilter(4000),
    "Pathwise": sj.ParticleFilter(4000, gradient=sj.gradients.Pathwise()),
    "PaRIS": sj.ParticleFilter(4000, gradient=sj.gradients.PaRIS()),
    "Variational": sj.ParticleFilter(4000, proposal=guide, gradient=sj.gradients.Variational()),
    "auxiliary": sj.ParticleFilter(
        2000, proposal=sj.proposals.Linearised(), look_ahead=sj.proposals.linearised_look_ahead
    ),
    "moved": sj.ParticleFilter(1000, move=sj.kernels.RandomWalk()),
    "Rao-Blackwellised": sj.RaoBlackwellised(2000, linear=[1]),
    "MCMC": sj.SequentialMCMC(1000, kernel=sj.kernels.RandomWalk()),
    "Laplace": sj.PathLaplace(),
    "twisted": sj.TwistedParticleFilter(200),
}
RESULTS = {
    filtering: [name for name, method in METHODS.items() if method.has_filter],
    predicting: ["Kalman", "unscented", "ensemble", "bootstrap", "Rao-Blackwellised"],
    smoothing: ["Kalman", "unscented", "bootstrap", "PaRIS", "Laplace"],
    lagging: ["Kalman", "bootstrap"],
    likelihood: ["Kalman", "twisted"],
}
CORE = {(filtering, "bootstrap"), (predicting, "bootstrap"), (smoothing, "bootstrap")}


def case(results, name):
    marks = [pytest.mark.slow] + [pytest.mark.exhaustive] * ((results, name) not in CORE)
    return pytest.param(results, METHODS[name], marks=marks, id=f"{results.__name__}-{name}")


@pytest.mark.exhaustive(but=["filtering-bootstrap", "predicting-bootstrap"])
@pytest.mark.parametrize(
    ("results", "method"), [case(results, name) for results, names in RESULTS.items() for name in names]
)
def test_each_result_has_the_exact_derivative(results, method):
    derivatives = jax.jit(lambda key: jax.jacfwd(results)(jnp.array(AT), method, key))
    runs = [derivatives(key) for key in keys(NUM_RUNS)]
    faults = {}
    for name in runs[0]:
        found, exact = np.stack([run[name] for run in runs]), exact_derivatives()[name]
        size, error = np.abs(exact).max(), NUM_ERRORS * found.std(axis=0, ddof=1) / np.sqrt(NUM_RUNS)
        gap = np.abs(found.mean(axis=0) - exact)
        # Noise must not let a derivative of zero pass.
        if not np.all((gap <= error + BIAS * size) & (error < size / 2)):
            faults[name] = f"off by {gap.max():.3g} ± {error.max():.2g}, of {size:.3g}"
    assert not faults, str(faults)


@pytest.mark.parametrize(
    ("results", "method", "message"),
    [
        (lagging, METHODS["PaRIS"], "fixed-lag smoother can be differentiated only"),
        pytest.param(smoothing, METHODS["twisted"], "has no derivative", marks=case(lagging, "Kalman").marks),
    ],
)
def test_the_others_refuse(results, method, message):
    with pytest.raises(TypeError, match=message):
        jax.eval_shape(lambda key: jax.jacfwd(results)(jnp.array(AT), method, key), keys(1)[0])


def finite_states(point):
    model, y, method = TwoStates(*point), np.array([1, 0, np.nan, 1]), sj.FiniteState()
    filtered, smoothed = sj.filter(model, y, method), sj.smooth(model, y, method)
    return filtered.log_likelihood_increments, filtered.mean, filtered.variance, smoothed.probabilities


def diffuse_start(point):
    model, y = sj.models.Structural(level_variance=point[0], observation_variance=point[1]), Y[:, 0] - 90
    filtered, smoothed = sj.filter(model, y, sj.Kalman()), sj.smooth(model, y, sj.Kalman())
    forecast = sj.forecast(model, filtered.state, 2, key=keys(1)[0])
    stepped, _ = sj.Kalman().step(model, filtered.state, 1.0)
    return filtered.mean, smoothed.mean, smoothed.variance, forecast[1], stepped.quantiles(LEVEL)


@pytest.mark.slow
@pytest.mark.exhaustive
@pytest.mark.usefixtures("float64")
@pytest.mark.parametrize("results", [finite_states, diffuse_start])
def test_the_other_exact_methods_have_the_derivative_of_their_values(results):
    flat, at = jax.jit(lambda point: ravel_pytree(results(point))[0]), np.array([0.9, 0.8])
    assert_allclose(jax.jit(jax.jacrev(flat))(at).T, slope(flat, at), atol=1e-6)
