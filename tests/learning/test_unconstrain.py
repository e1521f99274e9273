from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from jax.flatten_util import ravel_pytree
from numpy.testing import assert_allclose
from scipy import stats

import smcjax as sj

KEY = jax.random.key(0)
Y = 0.05 * np.random.default_rng(0).normal(size=12)


class Noise(sj.Model):
    """Independent normal observations, whose maximum and posterior have formulas."""

    variance: jax.Array = sj.positive(default=1.0)

    def initial(self):
        return sj.Normal(0, 0)

    def transition(self, x, u):
        return sj.Normal(x, 0)

    def observation(self, x, u):
        return sj.Normal(x, jnp.sqrt(self.variance))


class EveryKind(Noise):
    real: jax.Array = sj.real(default=((1.0, -2.0), (3.0, 1e4)))
    bounded: jax.Array = sj.interval(2, 5, default=(2.5, 4.9))
    above: jax.Array = sj.interval(-3, np.inf, default=1.0)
    below: jax.Array = sj.interval(-np.inf, 2, default=-1.0)
    covariance: jax.Array = sj.covariance(default=((4, 1, 0), (1, 2, 0), (0, 0, 1e-3)))
    matrix: jax.Array = sj.simplex(default=((0.2, 0.3, 0.5), (0.1, 0.6, 0.3)))
    arma: Any = sj.real(default=None)
    data: jax.Array = eqx.field(default_factory=lambda: jnp.arange(2.0))


def every_kind():
    return EveryKind(arma=sj.models.SARIMA(variance=2.0, ar=[0.5, -0.2, 0.1], ma=[0.4, 0.3]))


BLOCKS = np.array([[1, 1, 0], [1, 1, 0], [0, 0, 1]], bool)
PARTLY = {"real[0]": True, "above": True, "covariance": ~BLOCKS, "matrix[0, 1]": True}


@pytest.mark.usefixtures("float64")
@pytest.mark.parametrize("frozen", [None, PARTLY], ids=["whole", "partly frozen"])
def test_the_map_is_an_inverse_and_has_the_log_det_of_its_jacobian(frozen):
    model = every_kind()
    free, constrain = sj.unconstrain(model, frozen)
    assert eqx.tree_equal(jax.jit(constrain)(free), model, rtol=1e-12, atol=1e-15)
    assert "data" not in free

    def distinct_entries(vector):
        own = constrain(unravel(vector))
        parts = [own.variance, own.bounded, own.below, own.arma.variance, own.arma.ar, own.arma.ma]
        lower = np.tri(3, dtype=bool)
        if frozen is None:
            parts += [own.real, own.above, own.covariance[lower], own.matrix[:, :2]]
        else:
            parts += [own.real[1], own.covariance[lower & BLOCKS], own.matrix[0, 0], own.matrix[1, :2]]
        return ravel_pytree(parts)[0]

    vector, unravel = ravel_pytree(free)
    vector += np.random.default_rng(0).normal(size=len(vector))
    expected = np.linalg.slogdet(jax.jit(jax.jacfwd(distinct_entries))(vector))[1]
    assert_allclose(jax.jit(constrain.log_det)(unravel(vector)), expected, rtol=1e-9)
    if frozen:
        moved = jax.jit(constrain)(unravel(vector))
        assert (moved.real[0] == model.real[0]).all()
        assert (moved.above, moved.matrix[0, 1]) == (model.above, model.matrix[0, 1])


class Network(Noise):
    network: Any = sj.real(default=None)


def test_it_passes_through_jit_and_vmap_and_compiles_once():
    traces = []

    @jax.jit
    def outputs(free, constrain):
        traces.append(1)
        model = constrain(free)
        return model.network(jnp.ones(1))[0] * model.variance

    for seed in (0, 1):
        model = Network(2.0 + seed, eqx.nn.MLP(1, 1, 3, 1, key=jax.random.key(seed)))
        found = outputs(*sj.unconstrain(model, "variance"))
        assert_allclose(found, model.network(jnp.ones(1))[0] * (2 + seed), rtol=1e-5)
    assert len(traces) == 1
    free, constrain = jax.jit(jax.vmap(lambda variance: sj.unconstrain(Noise(variance))))(jnp.array([1, 4.0]))
    assert_allclose(free["variance"], np.log([1, 4]))
    assert_allclose(jax.vmap(constrain)(free).variance, [1, 4])


def test_a_model_and_a_proposal_go_together_and_keep_their_types():
    proposal = eqx.nn.Linear(2, 1, key=KEY, dtype=jnp.bfloat16)
    free, constrain = sj.unconstrain((every_kind(), proposal), frozen="[1].bias")
    assert free["[1].weight"].shape == (1, 2)
    assert not {"[0].data", "[1].bias"} & set(free)
    assert eqx.tree_equal(constrain(free)[1], proposal)


def test_wrong_coordinates_are_named():
    _, constrain = sj.unconstrain(Noise())
    with pytest.raises(ValueError, match=r"jax\.vmap\(constrain\)"):
        constrain.log_det({"variance": jnp.zeros(3)})
    with pytest.raises(ValueError, match="lacks 'variance'"):
        constrain({})
    with pytest.raises(TypeError, match="must be a dict"):
        constrain(Noise())


def loss_and_start():
    free, constrain = sj.unconstrain(Noise())
    return lambda free: -sj.log_likelihood(constrain(free), Y, sj.Kalman()), free, constrain


@pytest.mark.slow
def test_optax_and_optimistix_reach_a_variance_near_zero():
    optimistix = pytest.importorskip("optimistix")
    loss, free, constrain = loss_and_start()
    optimizer = optax.adam(0.2)

    def step(carry, _):
        updates, state = optimizer.update(jax.grad(loss)(carry[0]), carry[1])
        return (optax.apply_updates(carry[0], updates), state), None

    by_optax = jax.lax.scan(step, (free, optimizer.init(free)), length=300)[0][0]
    by_optimistix = optimistix.minimise(lambda free, _: loss(free), optimistix.BFGS(1e-5, 1e-5), free).value
    for found in (by_optax, by_optimistix):
        assert_allclose(constrain(found).variance, np.mean(Y**2), rtol=0.01)


def by_blackjax(log_density, free, count):
    blackjax = pytest.importorskip("blackjax")
    kernel = blackjax.nuts(log_density, 0.4, jnp.ones(1))

    def step(state, key):
        state = kernel.step(key, state)[0]
        return state, state.position

    return jax.lax.scan(step, kernel.init(free), jax.random.split(KEY, count))[1]


def by_numpyro(log_density, free, count):
    infer = pytest.importorskip("numpyro.infer")
    kernel = infer.NUTS(potential_fn=lambda free: -log_density(free))
    mcmc = infer.MCMC(kernel, num_warmup=200, num_samples=count, progress_bar=False)
    mcmc.run(KEY, init_params=free)
    return mcmc.get_samples()


@pytest.mark.slow
@pytest.mark.parametrize("sample", [by_blackjax, by_numpyro])
def test_a_sampler_finds_the_conjugate_posterior(sample):
    free, constrain = sj.unconstrain(Noise(0.003))

    def log_density(free):  # with a flat prior on the variance
        scale = jnp.sqrt(constrain(free).variance)
        return sj.Normal(jnp.zeros(len(Y)), scale).log_prob(Y) + constrain.log_det(free)

    draws = np.log(jax.vmap(constrain)(sample(log_density, free, 4000)).variance)
    # The draws' standard error is about 0.012, and without the Jacobian their mean would be 0.2 lower.
    exact = stats.invgamma(len(Y) / 2 - 1, scale=np.sum(Y**2) / 2)
    assert_allclose(draws.mean(), exact.expect(np.log), atol=0.05)


def flax_regression(kind):
    """A model whose observations are a linear layer of the inputs, plus noise."""
    linen, nnx = (pytest.importorskip(f"flax.{name}") for name in ("linen", "nnx"))
    if kind == "linen":
        layer = linen.Dense(1)
        network, apply = layer.init(KEY, jnp.ones(2)), layer.apply
    else:
        rngs = nnx.Rngs(0)
        norm = nnx.BatchNorm(2, use_running_average=True, use_bias=False, use_scale=False, rngs=rngs)
        dropout = nnx.Dropout(0.5, deterministic=True, rngs=rngs)
        network, apply = nnx.Sequential(norm, dropout, nnx.Linear(2, 1, rngs=rngs)), lambda own, u: own(u)

    class Regression(Network):
        def observation(self, x, u):
            return sj.Normal(x + apply(self.network, u[None])[0, 0], jnp.sqrt(self.variance))

    return Regression(1.0, network)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["linen", "nnx"])
def test_flax_parameters_are_free_and_their_statistics_are_not(kind):
    model, u = flax_regression(kind), np.random.default_rng(1).normal(size=(12, 2))
    free, constrain = sj.unconstrain(model)
    assert sorted(array.shape for array in free.values()) == [(), (1,), (2, 1)]

    def loss(free, constrain):
        return -sj.log_likelihood(constrain(free), Y, sj.Kalman(), inputs=u)

    gradient = jax.jit(jax.grad(loss))(free, constrain)
    weights = next(name for name in free if "kernel" in name)
    assert_allclose(gradient[weights][:, 0], u.T @ (u @ free[weights][:, 0] - Y), rtol=1e-3)
    least = np.linalg.lstsq(np.column_stack([u, np.ones(12)]), Y)[1] / 12
    assert_allclose(sj.fit(model, Y, sj.Kalman(), inputs=u).model.variance, least[0], rtol=0.01)
