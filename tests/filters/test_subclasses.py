"""An override is never bypassed, and a subclass keeps all that its parent can do."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import smcjax as sj

KEY = jax.random.key(0)
Y = np.array([0.3, 6.0, 0.8, -0.4, 1.1])


class HeavyTailed(sj.Normal):
    def log_prob(self, value):
        return jax.scipy.stats.t.logpdf(value, 3.0, self.loc, self.scale).sum()

    def sample(self, key):
        return self.loc + self.scale * jax.random.t(key, 3.0, self.shape)

    @property
    def covariance(self):
        return 3 * super().covariance


class HeavyWalk(sj.Model):
    def initial(self):
        return sj.Normal(0.0, 1.0)

    def transition(self, x, u):
        return HeavyTailed(0.8 * x, 0.5)

    def observation(self, x, u):
        return HeavyTailed(x, 0.4)


def test_particles_follow_the_density_and_the_sampler_of_a_subclass():
    grid, exact = np.linspace(-25, 25, 2001), 0.0
    predicted = stats.norm.pdf(grid)
    for y in Y:
        joint = predicted * stats.t.pdf(y, 3, grid, 0.4)
        exact += np.log(joint.sum() * (grid[1] - grid[0]))
        predicted = stats.t.pdf(grid[:, None], 3, 0.8 * grid, 0.5) @ (joint / joint.sum())
    found = sj.log_likelihood(HeavyWalk(), Y, sj.ParticleFilter(200_000), key=KEY)
    assert found == pytest.approx(exact, abs=0.1)  # the Gaussian model's is lower by 20


def test_a_subclass_with_its_own_density_is_not_taken_as_gaussian():
    law = HeavyTailed(jnp.zeros(2), 2.0)
    assert not sj.Product([law, sj.Normal(0.0, 1.0)]).is_gaussian
    np.testing.assert_allclose(law.factor @ law.factor.T, 12 * np.eye(2), rtol=1e-5)
    chosen = []
    jax.eval_shape(lambda y: chosen.append(sj.choose_method(HeavyWalk(), y)), Y)
    assert chosen[0].is_random


@pytest.mark.parametrize(
    ("parent", "arguments"),
    [
        (sj.Normal, (jnp.ones(2), 2.0)),
        (sj.MultivariateNormal, (jnp.ones(2), jnp.eye(2) + 1)),
        (sj.Dirichlet, (jnp.ones(3) + 1,)),
        (sj.Product, ([sj.Normal(0.0, 1.0), sj.Normal(2.0, 1.0)],)),
    ],
)
def test_an_override_may_call_its_parent(parent, arguments):
    class Tempered(parent):
        def log_prob(self, value):
            return super().log_prob(value) / 2

        def sample(self, key):
            return jax.tree.map(lambda leaf: leaf + 100, super().sample(key))

    plain, law = parent(*arguments), Tempered(*arguments)

    @jax.jit
    def compared(key):
        x = plain.sample(key)
        return law.observed_log_prob(x) / plain.log_prob(x), jnp.asarray(law.sample_at(key, 3)).min()

    ratio, least = compared(KEY)
    assert ratio == pytest.approx(0.5)
    assert least > 50


def test_a_subclass_that_overrides_neither_keeps_the_shortcuts():
    class Centred(sj.Normal):
        def __init__(self, scale):
            super().__init__(0.0, scale)

    assert Centred(1.0).is_gaussian
    assert jnp.isfinite(Centred(jnp.ones(2)).observed_log_prob(jnp.array([0.0, jnp.nan])))


class Delegating(sj.Kalman):
    def update(self, target, state, key):
        return super().update(target, state, key)


class Penalised(sj.Kalman):
    def update(self, target, state, key):
        state, estimate = super().update(target, state, key)
        return state, estimate._replace(log_likelihood_increment=estimate.log_likelihood_increment - 1)


def walk(variance):
    return sj.models.LinearGaussian([[1.0]], jnp.full((1, 1), variance), [[1.0]], [[1.0]], 0.0, [[1.0]])


def test_a_subclass_of_kalman_keeps_the_derivative_at_a_singular_covariance():
    y = jnp.array([1.0, 2.0, 3.0])
    slope = jax.jit(jax.grad(lambda variance: sj.log_likelihood(walk(variance), y, Delegating())))(0.0)
    assert slope == pytest.approx(2.25, rel=1e-4)


@pytest.mark.parametrize("parallel", [False, True])
def test_no_faster_route_bypasses_an_update(parallel):
    steps = np.arange(len(Y))
    exact = stats.multivariate_normal.logpdf(Y, cov=1 + np.minimum.outer(steps, steps) + np.eye(len(Y)))
    assert sj.log_likelihood(walk(1.0), Y, Penalised(parallel)) == pytest.approx(exact - len(Y), rel=1e-5)


@jax.custom_jvp
def halving(x):
    return x


halving.defjvp(lambda primals, tangents: (primals[0], tangents[0] / 2))


@jax.custom_vjp
def clipping(x):
    return x


clipping.defvjp(lambda x: (x, None), lambda _, slope: (jnp.clip(slope, -0.1, 0.1),))


@pytest.mark.parametrize("identity", [halving, clipping, jax.lax.stop_gradient])
def test_the_matrix_of_a_linear_model_is_that_of_its_values(identity):
    class Disguised(sj.Model):
        def initial(self):
            return sj.Normal(0.0, 1.0)

        def transition(self, x, u):
            return sj.Normal(identity(x), 1.0)

        def observation(self, x, u):
            return sj.Normal(jax.lax.cond(True, identity, jnp.negative, x), 1.0)

    steps = np.arange(len(Y))
    exact = stats.multivariate_normal.logpdf(Y, cov=1 + np.minimum.outer(steps, steps) + np.eye(len(Y)))
    assert sj.filter(Disguised(), Y).log_likelihood == pytest.approx(exact, rel=1e-5)
    assert sj.log_likelihood(Disguised(), Y) == pytest.approx(exact, rel=1e-5)


def test_the_reason_for_a_choice_travels_with_the_method():
    method = sj.choose_method(walk(1.0), Y)
    assert str(jax.device_get(method)) == str(method) != str(sj.Kalman())
    assert jax.tree.structure(method) == jax.tree.structure(sj.Kalman())
