import jax
import jax.numpy as jnp
import numpy as np
import pytest

from smcjax.tracking import RunningCovariance, SensorField, sparse_factors
from smcjax.tracking._descent import Block, minimise_quartic, update_entry

RANDOM = np.random.default_rng(0)
GRID = np.stack(np.meshgrid(np.arange(12), np.arange(12)), axis=-1).reshape(-1, 2)
POSITIONS = 10 * (GRID + RANDOM.uniform(-0.3, 0.3, GRID.shape))
DISTANCES = np.linalg.norm(POSITIONS[:, None] - POSITIONS[None], axis=-1)
LINKED = DISTANCES <= 28
SIGNAL = {"intensity_mean": 2.0, "intensity_scale": 1.0, "noise_scale": 1e-3, "height": 3.0}
TARGETS = np.array([[20.0, 25.0], [85.0, 20.0], [25.0, 90.0], [90.0, 85.0]])


@pytest.fixture(scope="module")
def field():
    return SensorField(POSITIONS, radius=28, **SIGNAL)


def gains_of(targets):
    return 1 / (np.sum((targets[:, None] - POSITIONS[None]) ** 2, axis=-1) + 9)


def on_links(field, matrix):
    return np.take_along_axis(np.pad(matrix, ((0, 0), (0, 1))), np.asarray(field.neighbours), axis=1)


def cost(matrix, linked, factor, penalty):
    misfit = linked * (matrix - factor[..., :, None] * factor[..., None, :])
    return np.sum(misfit**2, axis=(-2, -1)) + penalty * np.abs(factor).sum(axis=-1)


def least_cost_of_entry(matrix, linked, factor, penalty, j, reach):
    trials = np.tile(factor, (2001, 1))
    trials[:, j] = np.linspace(-reach, reach, 2001)
    return cost(matrix, linked, trials, penalty).min()


def test_readings_have_the_moments_of_the_inverse_square_law(field):
    paths = np.vstack([TARGETS, POSITIONS[:1], [[np.nan, np.nan]]])[None]
    readings = np.asarray(field.sense(paths, 4000, key=jax.random.key(0)))[0]
    gains = gains_of(paths[0, :-1])
    covariance = gains.T @ gains + 1e-6 * np.eye(144)
    scales = np.sqrt(np.diag(covariance))
    assert np.abs((readings.mean(axis=0) - 2 * gains.sum(axis=0)) / scales).max() < 4.5 / np.sqrt(4000)
    assert np.abs((np.cov(readings.T) - covariance) / np.outer(scales, scales)).max() < 6 / np.sqrt(4000)


def test_running_covariance_is_the_weighted_covariance_of_all_readings(field):
    readings = 100 + np.random.default_rng(1).normal(size=(30, 144)).cumsum(axis=0)
    readings[:, 7] = np.nan
    running = RunningCovariance.empty(field, forgetting=0.9)
    for block in np.split(readings, 3):
        running = running.update(block)
    weights = 0.9 ** np.arange(30)[::-1]
    expected = np.nan_to_num(np.cov(readings.T, aweights=weights, ddof=0))
    np.testing.assert_allclose(running.values, on_links(field, expected), atol=2e-4)
    np.testing.assert_allclose(running.mean, np.nan_to_num(weights @ readings / weights.sum()), rtol=1e-6)


def test_the_closed_form_finds_the_least_of_the_quartic():
    quadratic, linear, penalty = np.random.default_rng(2).normal(size=(3, 2000, 1)) * 2
    quadratic[:100], linear[50:200], penalty[::3] = 0, 0, 0
    penalty = np.abs(penalty)

    def quartic(h):
        return h**4 + quadratic * h**2 - linear * h + penalty * np.abs(h)

    found = np.asarray(jax.jit(minimise_quartic)(quadratic, linear, penalty), dtype=float)
    assert np.all(quartic(found)[:, 0] <= quartic(np.linspace(-3, 3, 3001)[None]).min(axis=1) + 1e-9)


def test_each_update_is_the_brute_force_minimum_and_never_raises_the_cost():
    random = np.random.default_rng(3)
    links = np.triu(random.random((8, 8)) < 0.6, 1)
    links, matrix = links + links.T, random.normal(size=(8, 8))
    linked = links + np.eye(8)
    matrix = linked * (matrix + matrix.T)
    block, update = Block(jnp.asarray(matrix), jnp.asarray(links, float), 8), jax.jit(update_entry)
    factor = random.normal(size=8)
    for j in list(range(8)) * 4:
        before, least = (
            cost(matrix, linked, factor, 5.0),
            least_cost_of_entry(matrix, linked, factor, 5.0, j, 4),
        )
        factor = np.asarray(update(block, factor.astype(np.float32), j, 5.0), dtype=float)
        assert cost(matrix, linked, factor, 5.0) <= min(before, least) + 1e-6
    assert 0 < np.count_nonzero(factor) < 8


def test_each_deflation_lowers_the_cost_and_ends_at_a_minimum_in_every_entry(field):
    gains = gains_of(np.array([[50.0, 50.0], [62.0, 55.0], [48.0, 70.0], [10.0, 10.0]]))
    remainder = gains.T @ gains
    factors = sparse_factors(field, remainder + 1e-6 * np.eye(144), 4, tolerance=1e-5)
    assert factors.converged.all()
    for factor, sensors, penalty in zip(
        *map(np.asarray, (factors.matrix.T, factors.sensors, factors.penalties)), strict=True
    ):
        assert cost(remainder, LINKED, factor, penalty) < cost(remainder, LINKED, 0 * factor, penalty)
        near = np.ix_(*[sensors[sensors < 144]] * 2)
        local = (remainder[near], LINKED[near], factor[near[1][0]].astype(float), penalty)
        least = min(least_cost_of_entry(*local, j, factor.max() * 1.5) for j in range(near[0].size))
        assert cost(*local) <= least * (1 + 1e-5)
        remainder = remainder - np.outer(factor, factor)


@pytest.mark.parametrize("unit", [1.0, 1e6])
def test_planted_supports_are_recovered_from_readings(unit):
    field = SensorField(POSITIONS, radius=28, **SIGNAL | {"noise_scale": 1e-3 * unit})
    random, hits, found, planted = np.random.default_rng(4), 0, 0, 0
    for _ in range(20):
        gains = gains_of(TARGETS + random.uniform(-8, 8, (4, 2)))
        gains = np.where(gains > 1 / (15**2 + 9), gains, 0)
        readings = unit * (random.normal(2, 1, (200, 4)) @ gains + 1e-3 * random.normal(size=(200, 144)))
        covariance = RunningCovariance.empty(field, forgetting=0.995).update(readings)
        supports = np.asarray(sparse_factors(field, covariance, 4).matrix) != 0
        overlaps = (gains > 0).astype(int) @ supports
        assert sorted(overlaps.argmax(axis=1)) == [0, 1, 2, 3]
        hits, found, planted = (
            hits + overlaps.max(axis=1).sum(),
            found + supports.sum(),
            planted + np.sum(gains > 0),
        )
    assert min(hits / found, hits / planted) >= 0.9


def test_noise_alone_gives_no_factor(field):
    readings = 1e-3 * np.random.default_rng(5).normal(size=(200, 144))
    covariance = RunningCovariance.empty(field, forgetting=0.95).update(readings)
    assert not sparse_factors(field, covariance, 4).values.any()


def test_pairs_that_are_not_linked_are_never_read(field):
    covariance = gains_of(TARGETS).T @ gains_of(TARGETS)
    first, second = (
        sparse_factors(field, c, 4).values for c in (covariance, np.where(LINKED, covariance, 7.0))
    )
    assert first.any()
    np.testing.assert_array_equal(first, second)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"radius": 1.0}, "No two sensors"),
        ({"radius": None}, "either radius= or edges="),
        ({"radius": None, "edges": [(0, 144)]}, "unknown node"),
        ({"height": 0.0}, "height"),
        ({"noise_scale": np.ones(144)}, "one number"),
    ],
)
def test_a_bad_field_is_explained(changes, message):
    with pytest.raises((TypeError, ValueError), match=message):
        SensorField(POSITIONS, **SIGNAL | {"radius": 28} | changes)
