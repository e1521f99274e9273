"""A foreign distribution is asked, never guessed at."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from numpyro import distributions as numpyro
from scipy.linalg import block_diag

import smcjax as sj
from smcjax.distributions._foreign import as_distribution
from tests.reference import Autoregression

MATRIX = np.array([[1, 0.95], [0.95, 1]], np.float32)


@pytest.mark.parametrize(
    ("law", "covariance"),
    [
        (lambda: numpyro.MultivariateNormal(jnp.zeros((2, 2)), MATRIX), block_diag(MATRIX, MATRIX)),
        (
            lambda: numpyro.MultivariateNormal(jnp.zeros(2), MATRIX).expand((2,)).to_event(1),
            block_diag(MATRIX, MATRIX),
        ),
        (
            lambda: numpyro.MultivariateNormal(0, np.stack([MATRIX, 2 * MATRIX])),
            block_diag(MATRIX, 2 * MATRIX),
        ),
        (lambda: numpyro.MultivariateStudentT(3, jnp.zeros(2), np.linalg.cholesky(MATRIX)), 3 * MATRIX),
        (lambda: numpyro.Gamma(jnp.array([2.0, 8.0]), 2).to_event(1), np.diag([0.5, 2])),
    ],
)
def test_its_covariance_is_its_own(law, covariance):
    assert_allclose(as_distribution(law(), "").covariance, covariance, atol=1e-5)


def test_variances_alone_are_not_taken_for_a_covariance_in_silence():
    class Own:
        mean, variance = jnp.zeros(2), jnp.ones(2)

        def sample(self, key):
            return jax.random.normal(key) * jnp.ones(2)

    with pytest.raises(TypeError, match="entries are dependent"):
        _ = as_distribution(numpyro.Dirichlet(jnp.ones(3)), "").factor
    with pytest.warns(sj.ModelWarning, match="taken as independent"):
        _ = as_distribution(Own(), "").factor


@pytest.mark.parametrize(
    ("law", "value"),
    [
        (numpyro.Poisson, 2.9),
        (numpyro.Poisson, -0.9),
        (numpyro.Exponential, -1),
        (lambda rate, **options: numpyro.Bernoulli(logits=rate, **options), 2),
    ],
)
def test_an_observation_outside_its_support_is_impossible(law, value):
    class Read(Autoregression):
        def observation(self, x, u):
            return law(jnp.exp(x), validate_args=False)

    result = sj.filter(Read(), [1, np.nan, value], sj.ParticleFilter(50), key=jax.random.key(0))
    assert (result.log_likelihood, result.failed_at) == (-np.inf, 2)


def test_its_angles_are_averaged_on_the_circle():
    class Heading(Autoregression):
        def initial(self):
            return numpyro.VonMises(jnp.pi, 50.0)

        def transition(self, x, u):
            return numpyro.VonMises(x, 50.0)

    assert abs(sj.filter(Heading(), [np.nan], sj.ParticleFilter(500), key=jax.random.key(0)).mean[0]) > 3.1
