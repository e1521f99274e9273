"""The groups and their normal law, against SciPy's rotations and matrix exponentials."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import expm
from scipy.spatial.transform import Rotation

import smcjax as sj

SO3, SE2, SE3 = GROUPS = sj.manifolds.SO3(), sj.manifolds.SE2(), sj.manifolds.SE3()
KEY = jax.random.key(0)
each_group = pytest.mark.parametrize("group", GROUPS, ids=lambda group: type(group).__name__)
ANGLES = [0, 1e-9, 1e-4, 0.06, 0.07, 0.099, 0.101, 0.199, 0.201, 1, 3, np.pi - 1e-6]


def matrix(group, x):
    """The homogeneous matrix of an element."""
    x, found = np.asarray(x, float), np.eye(4)
    if group == SE2:
        found[:3, :3], found[:2, 3] = Rotation.from_euler("z", x[2]).as_matrix(), x[:2]
    else:
        found[:3, :3], found[:3, 3] = Rotation.from_quat(x[-4:]).as_matrix(), x[:3] if group == SE3 else 0
    return found


def exponential(group, v):
    twist = np.zeros(6)
    twist[{SO3: [3, 4, 5], SE2: [0, 1, 5], SE3: range(6)}[group]] = v
    generator = np.zeros((4, 4))
    generator[:3, :3], generator[:3, 3] = np.cross(np.eye(3), twist[3:]), twist[:3]
    return expm(generator)


def tangents(group, angles):
    v = np.random.default_rng(0).normal(size=(len(angles), group.dimension))
    turn = v[:, -1:] if group == SE2 else v[:, -3:]
    turn *= np.array(angles)[:, None] / np.linalg.norm(turn, axis=1, keepdims=True)
    return v


@each_group
@pytest.mark.parametrize(("is_double", "tolerance"), [(False, 1e-5), (True, 1e-11)])
def test_the_operations_are_those_of_matrices(group, is_double, tolerance):
    @jax.jit
    def compute(start, v, point):
        x = group.plus(group.identity, start)
        y = group.plus(x, v)
        return x, y, group.minus(y, x), group.compose(group.inverse(y), x), group.apply(y, point)

    v, point = tangents(group, ANGLES), np.array([1.0, -2.0, 0.0 if group == SE2 else 3.0, 1.0])
    with jax.enable_x64(is_double), jax.numpy_rank_promotion("raise"):
        x, moved, back, between, points = compute(v[-2], v, point[: 2 if group == SE2 else 3])
    assert_allclose(back, v, atol=tolerance)
    for own, y, product, placed in zip(v, moved, between, points, strict=True):
        exact = exponential(group, v[-2]) @ exponential(group, own)
        assert_allclose(matrix(group, y), exact, atol=tolerance)
        assert_allclose(matrix(group, product), np.linalg.solve(exact, matrix(group, x)), atol=tolerance)
        assert_allclose(placed, (exact @ point)[: len(placed)], atol=3 * tolerance)


def test_either_sign_of_a_quaternion_is_the_same_rotation():
    first, second = Rotation.random(2, rng=0).as_quat()
    exact = (Rotation.from_quat(first).inv() * Rotation.from_quat(second)).as_rotvec()
    assert_allclose(SO3.minus(np.stack([second, -second]), -first), [exact, exact], atol=1e-6)


@each_group
def test_derivatives_are_right_at_the_identity_and_finite_at_a_half_turn(group):
    def there_and_back(v):
        return group.minus(group.plus(group.identity, v), group.identity)

    @jax.jit
    @jax.vmap
    def derivatives(v):
        return jax.jacrev(there_and_back)(v), jax.jacfwd(jax.grad(lambda v: there_and_back(v).sum()))(v)

    first, second = derivatives(tangents(group, [0, 1e-20, 3.14, np.pi]))
    assert_allclose(first[:3], np.broadcast_to(np.eye(group.dimension), first[:3].shape), atol=1e-5)
    assert_allclose(second[:3], 0, atol=1e-4)
    assert np.isfinite(first).all()
    assert np.isfinite(second).all()


@each_group
@pytest.mark.parametrize("turning", [0.3, 2.5])
def test_the_density_is_that_of_the_draws(group, turning):
    """Importance sampling from rotations that are uniform, and so of one density in the Haar measure."""
    rng, count = np.random.default_rng(0), 200_000
    scale = np.linspace(1, 1.3, group.dimension) * np.where(tangents(group, [0])[0] == 0, turning, 0.5)
    law = sj.TangentNormal(group.plus(group.identity, tangents(group, [2])[0]), scale, group)
    # A normal law of positions, which has the same density in any frame.
    positions = 0.6 * rng.normal(size=(count, {SO3: 0, SE2: 2, SE3: 3}[group]))
    log_guide = np.sum(-((positions / 0.6) ** 2) / 2 - np.log(0.6 * np.sqrt(2 * np.pi)), axis=1)
    turns = (
        rng.uniform(-np.pi, np.pi, (count, 1)) if group == SE2 else Rotation.random(count, rng=rng).as_quat()
    )
    log_guide -= np.log(2 * np.pi if group == SE2 else 8 * np.pi**2)

    @jax.jit
    def compute(offsets):
        draws = jax.vmap(law.sample_at, (None, 0))(KEY, jnp.arange(count))
        points = group.compose(law.centre, offsets)
        features = [jnp.cos(group.minus(one, law.centre)) for one in (points, draws)]
        return jax.vmap(law.log_prob)(points), *features

    log_density, at_points, at_draws = map(np.asarray, compute(np.hstack([positions, turns])))
    weights = np.exp(log_density - log_guide)
    terms = weights[:, None] * np.column_stack([np.ones(count), at_points])
    error = np.sqrt((terms.var(axis=0) + 0.5) / count)
    assert error.max() < 0.04
    assert np.all(np.abs(terms.mean(axis=0) - np.append(1, at_draws.mean(axis=0))) < 4 * error)


def test_a_matrix_scale_is_a_factor_and_a_stack_is_independent():
    root = np.array([[0.2, 0, 0], [0.1, 0.1, 0], [-0.1, 0.05, 0.1]])
    centres = Rotation.random(2, rng=0).as_quat()
    law = sj.TangentNormal(centres[0], root, SO3)
    v = SO3.minus(jax.vmap(law.sample_at, (None, 0))(KEY, jnp.arange(20_000)), centres[0])
    assert_allclose(np.cov(v.T), root @ root.T, atol=1.5e-3)
    assert law.log_prob(centres[0]) == pytest.approx(-1.5 * np.log(2 * np.pi) - np.log(0.002), abs=1e-4)

    both, first = sj.TangentNormal(centres, 0.2, SO3), sj.TangentNormal(centres[0], 0.2, SO3)
    value = np.array(both.sample(KEY))
    value[1, 2] = np.nan
    assert both.observed_log_prob(value) == pytest.approx(float(first.log_prob(value[0])), abs=1e-5)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: sj.TangentNormal([0, 0, 0], 0.1, SO3), "has 4 entries"),
        (lambda: sj.TangentNormal([1, 1, 0, 0], 0.1, SO3), "must have length 1"),
        (lambda: sj.TangentNormal([0, 0, 0, 1], np.ones(4), SO3), "has 3 entries"),
        (lambda: sj.TangentNormal([0, 0, 0, 1], -1, SO3), "not negative"),
        (lambda: sj.TangentNormal([0, 0, 0, 1], 1, sj.manifolds.SO3), "must be an instance"),
        (lambda: SE3.plus(SE3.identity, np.zeros(7)), r"lengths \[7, 6\]"),
    ],
)
def test_bad_arguments_are_named(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()
