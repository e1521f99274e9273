"""The ensemble updates, against the Kalman formulas in NumPy on the same members."""

import re
import warnings

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import linalg, sparse, stats

import smcjax as sj
from experiments.lorenz96 import Lorenz96, taper
from smcjax.filters.gaussian import _localisation

KEY, RNG = jax.random.key(0), np.random.default_rng(0)
LOADINGS, SCALES = RNG.normal(size=(6, 5)), np.array([0.3, 1.0, 2.0, 0.5, 0.8, 1.5])
CORRELATION = 0.6 ** np.abs(np.arange(6)[:, None] - np.arange(6))
MEMBERS = 50 + RNG.normal(size=(9, 5)) @ RNG.normal(size=(5, 5))
Y = LOADINGS @ np.full(5, 50.0) + [1.0, np.nan, -2.0, 0.5, np.nan, 1.0]
# One entry sees nothing, and one observation is seen by nothing.
WEIGHTS = np.array(
    [
        [1.0, 0.5, 0.2, 0, 0, 0],
        [0.3, 1.0, 0.9, 0.1, 0, 0],
        [0, 0, 0, 0, 0, 0],
        [0, 0, 0.4, 1.0, 0.7, 0],
        [0, 0, 0, 0, 1.0, 0],
    ]
)


class Still(sj.Model):
    """Members stay where they are, so a step shows the analysis alone."""

    is_correlated: bool = eqx.field(static=True)
    loadings: jax.Array = sj.real(default=LOADINGS)
    scales: jax.Array = sj.positive(default=SCALES)
    correlation: jax.Array = sj.covariance(default=CORRELATION)

    def initial(self):
        return sj.Normal(jnp.full(5, 50.0), 2.0)

    def transition(self, x, u):
        return sj.Normal(x, 0.0)

    def observation(self, x, u):
        if self.is_correlated:
            return sj.MultivariateNormal(
                self.loadings @ x, jnp.outer(self.scales, self.scales) * self.correlation
            )
        return sj.Normal(self.loadings @ x, self.scales)


def analyse(model, method, members, y=Y):
    state = method.init(model).replace(particles=jnp.asarray(members), step=jnp.int32(1))
    state, estimate = method.step(model, state, y, key=KEY)
    return state.particles, estimate.log_likelihood_increment


def noise_of(model):
    scales = np.asarray(model.scales, float)
    return np.outer(scales, scales) * (CORRELATION if model.is_correlated else np.eye(6))


def by_formula(model, members, weights=1.0):
    """The transformed members, the gain, and the log-likelihood."""
    used = ~np.isnan(Y) & (np.ones(6) * weights > 0)
    if not used.any():
        return members, np.zeros((5, 6)), 0.0
    roots, loadings = np.sqrt(np.ones(6) * weights)[used], LOADINGS[used]
    noise = noise_of(model)[np.ix_(used, used)] / np.outer(roots, roots)
    mean, covariance, gain = members.mean(axis=0), np.cov(members.T), np.zeros((5, 6))
    spread, outputs = loadings @ covariance @ loadings.T + noise, (members - mean) @ loadings.T
    gain[:, used] = covariance @ loadings.T @ np.linalg.inv(spread)
    precision = np.eye(len(members)) + outputs @ np.linalg.solve(noise, outputs.T) / (len(members) - 1)
    after = mean + gain @ np.nan_to_num(Y - LOADINGS @ mean)
    after = after + np.linalg.solve(linalg.sqrtm(precision), members - mean)
    return after, gain, stats.multivariate_normal.logpdf(Y[used], loadings @ mean, spread)


@pytest.mark.parametrize(("count", "is_correlated"), [(3, False), (9, True)])
@pytest.mark.parametrize("localisation", [None, np.ones((5, 6))], ids=["global", "ones"])
def test_the_transform_is_the_kalman_update_of_the_members(count, is_correlated, localisation, float64):
    model, members = Still(is_correlated), MEMBERS[:count]
    found, log_likelihood = analyse(model, sj.EnsembleKalman(count, 1.1, "transform", localisation), members)
    wanted, _, exact = by_formula(model, members + 0.1 * (members - members.mean(axis=0)))
    assert_allclose(found, wanted, atol=1e-9)
    assert_allclose(log_likelihood, exact, rtol=1e-10)


@pytest.mark.slow
@pytest.mark.parametrize("is_correlated", [False, True])
def test_each_entry_has_its_own_analysis(is_correlated, monkeypatch):
    # Several tables, and batches with a remainder, as a large state has.
    monkeypatch.setattr(_localisation, "_PADDING", 1.5)
    monkeypatch.setattr(_localisation, "_BATCH", 100)
    model, method = Still(is_correlated), sj.EnsembleKalman(9, 1, "transform", sparse.coo_matrix(WEIGHTS))
    assert len(method._localisation.of_entries) > 1
    wanted = [by_formula(model, MEMBERS, row)[0][:, entry] for entry, row in enumerate(WEIGHTS)]
    assert_allclose(analyse(model, method, MEMBERS)[0].T, wanted, atol=2e-4)


@pytest.mark.slow
@pytest.mark.parametrize("is_correlated", [False, True])
def test_local_perturbations_give_the_error_of_the_local_gain(is_correlated):
    model, count = Still(is_correlated), 20_000
    members = np.random.default_rng(1).multivariate_normal(np.full(5, 50), np.cov(MEMBERS.T), count)
    prior, noise, gain = np.cov(members.T), noise_of(model), np.zeros((5, 6))
    for entry, row in enumerate(WEIGHTS):
        used = ~np.isnan(Y) & (row > 0)
        spread = (LOADINGS @ prior @ LOADINGS.T)[np.ix_(used, used)]
        spread += noise[np.ix_(used, used)] / np.sqrt(np.outer(row[used], row[used]))
        gain[entry, used] = np.linalg.solve(spread, LOADINGS[used] @ prior[entry])
    found, _ = analyse(model, sj.EnsembleKalman(count, localisation=WEIGHTS), members)
    mean, kept = members.mean(axis=0), np.eye(5) - gain @ LOADINGS
    assert_allclose(
        np.mean(np.float64(found), axis=0), mean + gain @ np.nan_to_num(Y - LOADINGS @ mean), atol=1e-3
    )
    wanted = kept @ prior @ kept.T + gain @ noise @ gain.T
    deviations = np.sqrt(np.diag(wanted))
    assert np.all(
        np.abs(np.cov(found.T) - wanted) < 4 * np.sqrt(2 / count) * np.outer(deviations, deviations)
    )


def test_the_local_likelihood_of_separate_places_is_the_sum_of_theirs():
    blocks = linalg.block_diag(np.ones((2, 3)), np.ones((3, 3)))
    _, found = analyse(Still(False), sj.EnsembleKalman(9, localisation=blocks), MEMBERS)
    assert_allclose(
        found, sum(by_formula(Still(False), MEMBERS, row)[2] for row in blocks[[0, -1]]), rtol=1e-4
    )


def test_a_precise_observation_beside_rough_ones_keeps_its_digits():
    model = Still(False, scales=SCALES * [1e-4, 1, 1, 1, 1, 1])
    found, _ = analyse(model, sj.EnsembleKalman(9, update="transform"), MEMBERS)
    assert_allclose(found, by_formula(model, MEMBERS)[0], atol=5e-3)


@pytest.mark.slow
@pytest.mark.exhaustive(but=["3-False-transform-None", "9-True-transform-None"])
@pytest.mark.parametrize(
    ("count", "is_correlated", "update", "localisation"),
    [
        (3, False, "transform", None),
        (9, True, "transform", None),
        pytest.param(9, False, "transform", WEIGHTS, marks=pytest.mark.slow),
        pytest.param(3, True, "perturbed", WEIGHTS, marks=pytest.mark.slow),
    ],
)
def test_gradients_match_differences_through_gaps(count, is_correlated, update, localisation, float64):
    method, y = sj.EnsembleKalman(count, 1.05, update, localisation), np.stack([Y, Y * np.nan, Y + 1, Y])

    def total(change):
        model = Still(is_correlated, LOADINGS + change[0] * np.eye(6, 5) / 50, SCALES + change[1])
        result = sj.filter(model, y, method, key=KEY)
        return result.log_likelihood + jnp.sum(jnp.sin(result.state.particles))

    both = jax.jit(jax.value_and_grad(total))
    differences = [(both(step)[0] - both(-step)[0]) / 2e-6 for step in 1e-6 * np.eye(2)]
    assert_allclose(both(np.zeros(2))[1], differences, rtol=1e-5)


class Ring(sj.Model):
    size: int = eqx.field(static=True)
    scale: jax.Array = sj.positive(default=1.0)

    def initial(self):
        return sj.Normal(jnp.zeros(self.size), 1.0)

    def transition(self, x, u):
        return sj.Normal(0.5 * (x + jnp.roll(x, 1)), 0.3)

    def observation(self, x, u):
        return sj.Normal(x, self.scale)


@pytest.mark.slow
@pytest.mark.exhaustive(but=["global"])
@pytest.mark.parametrize("update", ["perturbed", "transform", "global"])
def test_memory_is_linear_in_the_state_even_if_one_entry_sees_everything(update):
    def compiled_bytes(size):
        band = sparse.diags([0.4, 1, 0.4], [-1, 0, 1], shape=(size - 1, size))
        weights = sparse.vstack([band, np.ones((1, size))])
        options = ("transform", None) if update == "global" else (update, weights)
        run = jax.jit(jax.value_and_grad(lambda *arguments: sj.log_likelihood(*arguments, key=KEY)))
        program = run.lower(Ring(size), np.zeros((3, size)), sj.EnsembleKalman(8, 1.0, *options)).compile()
        shapes = re.findall(r"\[([\d,]+)\]", program.as_text())
        assert max(sum(int(axis) > 1000 for axis in shape.split(",") if axis) for shape in shapes) == 1
        memory = program.memory_analysis()
        return memory.temp_size_in_bytes + memory.argument_size_in_bytes + memory.output_size_in_bytes

    small, large = compiled_bytes(5_000), compiled_bytes(20_000)
    print(update, small, large)
    assert large < 4.4 * small


@pytest.mark.slow
@pytest.mark.exhaustive(but=["<lambda>-True0", "<lambda>-True1"])
@pytest.mark.parametrize(
    ("method", "is_lost"),
    [
        (lambda: sj.EnsembleKalman(7, 1.04, "transform"), True),
        (lambda: sj.EnsembleKalman(4, 1.0, "transform", taper(15)), True),
        (lambda: sj.EnsembleKalman(7, 1.04, "transform", taper(4)), False),
    ],
)
def test_an_ensemble_is_told_if_and_only_if_it_loses_the_state(method, is_lost):
    states, y = sj.simulate(Lorenz96(), 400, key=KEY)
    with warnings.catch_warnings(record=True, action="always") as caught:
        result = sj.filter(Lorenz96(), y, method(), key=KEY)
    assert (np.std(result.mean[300:] - states[300:]) > 1) == is_lost
    assert any("may have lost the state" in str(one.message) for one in caught) == is_lost


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"update": "sqrt"}, '"perturbed" or "transform"'),
        ({"localisation": 4.0}, "matrix of weights"),
        ({"localisation": 2 * WEIGHTS}, "between 0 and 1, but one is 2"),
        ({"localisation": WEIGHTS * np.nan}, "one is nan"),
        ({"localisation": 0 * WEIGHTS}, "no observation would be used"),
        ({"localisation": WEIGHTS.T}, r"shape \(6, 5\), but the model needs \(5, 6\)"),
    ],
)
def test_bad_options_are_named(options, message):
    with pytest.raises(ValueError, match=message):
        sj.filter(Still(False), Y[None], sj.EnsembleKalman(5, **options), key=KEY)
