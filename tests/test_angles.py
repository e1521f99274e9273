import itertools

import jax
import jax.numpy as jnp
import numpy as np
from numpy.testing import assert_allclose

from smcjax._numerics._angles import bearing


def test_a_bearing_is_the_arctangent_to_rounding_at_any_range():
    generator = np.random.default_rng(0)
    east, north = np.float32(generator.normal(size=(2, 20_000)) * 10 ** generator.uniform(-8, 8, 20_000))
    assert_allclose(jax.jit(bearing)(east, north), np.arctan2(north, east, dtype=float), rtol=4e-7)


def test_the_axes_the_diagonals_and_the_origin_follow_the_usual_signs():
    east, north = np.float32(list(itertools.product([-2, -0.0, 0.0, 2, np.nan], repeat=2))).T
    assert_allclose(jax.jit(bearing)(east, north), np.arctan2(north, east), atol=3e-7)


def test_a_bearing_has_the_first_two_derivatives_of_the_arctangent():
    points = jnp.array([[1.0, 0.0], [0.0, -3.0], [2.0, 2.0], [-0.3, 5.0]])
    for derivative in (jax.grad, jax.hessian):
        found = jax.jit(jax.vmap(derivative(lambda at: bearing(*at))))(points)
        exact = jax.jit(jax.vmap(derivative(lambda at: jnp.arctan2(at[1], at[0]))))(points)
        assert_allclose(found, exact, atol=1e-6)
