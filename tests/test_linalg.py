import jax
import numpy as np
import pytest

from smcjax._numerics import _linalg


@pytest.mark.parametrize("size", [3, 6])
@pytest.mark.usefixtures("float64")
def test_a_triangular_factor_and_its_derivative_are_right_when_singular_too(size):
    generator = np.random.default_rng(0)
    units = np.logspace(-6, 6, size)[:, None]
    covariance_and_slope = jax.jit(
        lambda *pair: jax.jvp(lambda a: _linalg.gram(_linalg.triangular(a)), *zip(pair))
    )
    regular, tangent = generator.normal(size=(2, size, size + 2))
    singular = regular.copy()
    singular[0], singular[2] = 0, 3 * singular[1]
    for wide in (regular, singular):
        covariance, slope = covariance_and_slope(units * wide, units * tangent)
        np.testing.assert_allclose(covariance / units / units.T, wide @ wide.T, atol=1e-10)
        np.testing.assert_allclose(slope / units / units.T, tangent @ wide.T + wide @ tangent.T, atol=1e-9)
