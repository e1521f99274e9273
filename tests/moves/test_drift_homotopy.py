import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import smcjax as sj
from experiments._quadrature import exact_double_well
from smcjax.model._target import BoundModel
from tests.quadrature import assert_matches
from tests.reference import assert_mean_close, exact_gaussian, keys

DriftHomotopy = sj.moves.DriftHomotopy
PLAIN_WALK = sj.kernels.RandomWalk(metric=sj.kernels.ConstantMetric(), step_size=0.5)


def shallower(model, x, y, u):
    return 0.2 * model.drift(x) + 0.5 * (y - x)


def one_step(model, move, parents, y, num_runs=1):
    """The move alone at a later step, which compiles in half a filter's time."""

    @eqx.filter_jit
    def apply(model, move, y):
        count = len(jax.tree.leaves(parents)[0])
        target = BoundModel(model, None).at(1, y, None)
        tuning = move.start(model, target.layout, count)
        log_weights = jnp.zeros(count) - np.log(count)
        return jax.lax.map(
            lambda key: move.apply(target, key, sj.proposals.Prior(), parents, log_weights, tuning),
            keys(num_runs),
        )

    return apply(model, move, jnp.asarray(y, float))


@pytest.mark.slow
def test_the_double_well_matches_quadrature_with_irregular_gaps():
    y, gaps = np.array([0.3, -0.4, np.nan, 0.2, 1.1, -0.9]), np.array([0.1, 0.3, 0.1, 0.0, 0.25, 0.3])
    model = sj.models.DoubleWell(2.0, 0.8, 0.6, initial_mean=0.2, initial_scale=0.8, num_substeps=5)
    exact = exact_double_well(y, gaps, noise=0.8, sensor=0.6, start=0.2, start_scale=0.8, num_substeps=5)
    move = DriftHomotopy(sj.kernels.GeneralisedHMC(num_leapfrog_steps=2), drift=shallower, max_levels=20)
    method = sj.ParticleFilter(300, move=move)
    results = jax.lax.map(
        lambda key: sj.filter(model, y, method, key=key, inputs={"time_step": gaps}, history=True), keys(40)
    )
    assert np.sum((exact.positive > 0.2) & (exact.positive < 0.8)) >= 3
    assert_matches(results, exact, slack=0.004)
    used, levels = results.diagnostics["num_levels"], results.diagnostics["levels"]
    assert np.all(used[:, 2] == 1)
    assert np.all(used[:, 5] > 1)
    np.testing.assert_array_equal(np.sum(levels < 1, axis=-1) + 1, used)


class Coasting(sj.Model):
    """Noise of rank 1 in a state of two entries, far from zero, seen through a sharp sensor."""

    def initial(self):
        return sj.Normal(np.zeros(2), 1.0)

    def transition(self, x, u):
        return sj.MultivariateNormal(jnp.array([x[0] + x[1], x[1]]), factor=[[0.5], [1.0]])

    def observation(self, x, u):
        return sj.Normal(x[0], 0.1)


@pytest.mark.slow
@pytest.mark.parametrize(
    "schedule",
    [
        {"levels": [0.0, 0.01, 0.1, 0.3, 0.6, 1.0]},
        {"levels": 4, "likelihood_levels": [0.0, 0.01, 0.1, 0.4, 1.0]},
    ],
    ids=["together", "apart"],
)
def test_a_modified_mean_with_singular_noise_gives_an_unbiased_likelihood(schedule):
    # No noise can make the second entry's change, so that part of it must be left out.
    move = DriftHomotopy(PLAIN_WALK, drift=lambda model, x, y, u: jnp.array([y, 0.0]), **schedule)
    parents = jnp.tile(jnp.array([100.0, 2.0]), (10, 1))
    moved = one_step(Coasting(), move, parents, 103.0, 3000)
    exact = exact_gaussian([103.0], [102.0, 2.0], [[0.25, 0.5], [0.5, 1.0]], 0, 0, [[1.0, 0.0]], 0.01)
    weights = np.exp(moved.log_weights - exact.log_likelihood)
    assert_mean_close(weights.sum(axis=1), 1.0)
    assert_mean_close(np.einsum("rn,rnd->rd", weights, moved.particles - exact.mean[0]), 0.0)
    np.testing.assert_allclose(moved.particles[..., 1], 2 + moved.noise[..., 0], atol=1e-4)


class Spring(sj.Model):
    """A linear equation whose position has no noise of its own."""

    def initial(self):
        return sj.Product({"position": sj.Normal(0.0, 1.0), "speed": sj.Normal(0.0, 1.0)})

    def transition(self, x, u):
        def drift(x):
            return {"position": x["speed"], "speed": -2 * x["position"]}

        return sj.EulerMaruyama(x, drift, factor=[[0.0], [0.7]], num_substeps=4)

    def observation(self, x, u):
        return sj.Normal(x["position"], 0.02)


@pytest.mark.slow
@pytest.mark.exhaustive(but=["together"])
@pytest.mark.parametrize("powers", [None, np.geomspace(1e-3, 1, 25)], ids=["together", "apart"])
def test_levels_by_ess_cross_a_sharp_likelihood_on_a_degenerate_equation(powers):
    move = DriftHomotopy(
        sj.kernels.MALA(), drift=lambda model, x, y, u: 0.0, likelihood_levels=powers, num_moves=3
    )
    parents = {"position": jnp.ones(300), "speed": jnp.zeros(300)}
    moved = one_step(Spring(), move, parents, 2.0, 20)
    powers = [np.linalg.matrix_power([[1, 0.25], [-0.5, 1]], power) for power in range(5)]
    covariance = sum(0.49 / 4 * np.outer(power[:, 1], power[:, 1]) for power in powers[:4])
    exact = exact_gaussian([2.0], powers[4][:, 0], covariance, 0, 0, [[1.0, 0.0]], 0.02**2)
    totals = jax.nn.logsumexp(moved.log_weights, axis=1)
    assert exact.log_likelihood < -12
    assert np.std(totals) < 0.5
    assert_mean_close(np.exp(totals - exact.log_likelihood), 1.0)
    speeds = np.sum(jax.nn.softmax(moved.log_weights) * moved.particles["speed"], axis=1)
    assert_mean_close(speeds, exact.mean[0, 1], slack=0.005)
    assert moved.diagnostics["level_ess"].min() > 0.3 * 300


@pytest.mark.slow
def test_the_unweighted_form_keeps_equal_weights_and_stops_early():
    move = DriftHomotopy(PLAIN_WALK, weighted=False, num_moves=10)
    moved = one_step(Coasting(), move, jnp.zeros((200, 2)), 0.4)
    ess, used = moved.diagnostics["level_ess"][0], moved.diagnostics["num_levels"][0]
    assert np.ptp(moved.log_weights) == 0
    assert 1 < used < 50
    assert ess[used - 1] >= 150 > ess[: used - 1].max()
    with pytest.raises(ValueError, match="no valid estimate"):
        sj.log_likelihood(Coasting(), [0.0], sj.ParticleFilter(5, move=move), key=keys(1)[0])


class Level(sj.Model):
    """From a parent at 50, level (e, 1) of `ahead` is normal, with mean 51 - e and variance 1 / 2."""

    def initial(self):
        return sj.Normal(0.0, 1.0)

    def transition(self, x, u):
        return sj.Normal(x, 1.0)

    def observation(self, x, u):
        return sj.Normal(x, 1.0)


def ahead(model, x, y, u):
    return x + 2


@pytest.mark.slow
def test_algorithm_6_nests_the_powers_in_the_drifts_levels_and_ends_at_the_posterior():
    move = DriftHomotopy(PLAIN_WALK, drift=ahead, levels=2, likelihood_levels=2, num_moves=60, weighted=False)
    moved = one_step(Level(), move, jnp.full(1000, 50.0), 50.0)
    np.testing.assert_array_equal(moved.diagnostics["levels"][0], [0, 0, 0.5, 0.5, 1, 1])
    np.testing.assert_array_equal(moved.diagnostics["likelihood_levels"][0], [0.5, 1] * 3)
    assert_mean_close(moved.particles[0], 50.0)
    assert_mean_close((moved.particles[0] - 50) ** 2, 0.5)


@pytest.mark.slow
def test_stopping_within_a_level_leaves_the_modified_drifts_posterior():
    options = {"likelihood_levels": 2, "num_moves": 100, "min_moves": 80, "ess_fraction": 0.3}
    move = DriftHomotopy(PLAIN_WALK, drift=ahead, weighted=False, **options)
    moved = one_step(Level(), move, jnp.full(1000, 50.0), 50.0)
    assert (moved.diagnostics["num_levels"][0], moved.diagnostics["num_moves"][0]) == (2, 80)
    assert_mean_close(moved.particles[0], 51.0)
    assert_mean_close((moved.particles[0] - 51) ** 2, 0.5)


@pytest.mark.slow
def test_an_impossible_observation_leaves_the_true_prediction():
    class Boxed(Coasting):
        def observation(self, x, u):
            return sj.Uniform(x[0] - 1, x[0] + 1)

    move = DriftHomotopy(PLAIN_WALK, drift=lambda model, x, y, u: jnp.array([2.5, 5.0]))
    moved = one_step(Boxed(), move, jnp.zeros((500, 2)), 50.0)
    assert np.all(moved.log_weights == -np.inf)
    assert_mean_close(moved.particles[0], 0.0)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"levels": 0}, "at least 1"),
        ({"levels": [0.5, 0.2, 1.0]}, "increasing"),
        ({"levels": [0.2, 0.5]}, "last of levels"),
        ({"levels": [-0.1, 1.0]}, "at least 0"),
        ({"likelihood_levels": [0.2, 0.5]}, "last of likelihood_levels"),
        ({"min_moves": 1}, "only weighted=False"),
        ({"min_moves": 3, "num_moves": 2, "weighted": False}, "only num_moves=2"),
        ({"ess_fraction": 1.0}, "between 0 and 1"),
        ({"drift": 0.1}, "must be a function"),
    ],
)
def test_bad_options_are_explained(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        DriftHomotopy(PLAIN_WALK, **options)


def test_what_cannot_be_bridged_is_explained():
    class Heavy(Coasting):
        def transition(self, x, u):
            return sj.StudentT(3, x, 1.0)

    with pytest.raises(TypeError, match="Leave out drift="):
        one_step(Heavy(), DriftHomotopy(PLAIN_WALK, drift=lambda model, x, y, u: x), jnp.zeros((5, 2)), 0.0)
    method = sj.ParticleFilter(5, proposal=sj.proposals.Linearised(), move=DriftHomotopy(PLAIN_WALK))
    with pytest.raises(TypeError, match="takes no proposal"):
        sj.filter(Coasting(), [0.0], method, key=keys(1)[0])
