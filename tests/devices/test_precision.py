"""A model's own matrix products are at full precision on an accelerator, unless it chooses otherwise."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import smcjax as sj
from tests.devices.lowering import assert_lowers

KEY, Y = jax.random.key(0), np.ones((3, 5))


class Mixing(sj.Model):
    matrix: jax.Array = sj.real(default=0.5 * np.eye(5))
    kind: str = eqx.field(static=True, default="plain")

    def initial(self):
        return sj.Normal(self.matrix @ jnp.ones(5), 1.0)

    def transition(self, x, u):
        if self.kind == "simulator":
            return sj.Simulator(lambda key: self.matrix @ (x + jax.random.normal(key, (5,))))
        if self.kind == "argument":
            return sj.Normal(jnp.dot(self.matrix, x, precision="default"), 1.0)
        if self.kind == "block":
            with jax.default_matmul_precision("bfloat16"):
                return sj.Normal(self.matrix @ x, 1.0)
        return sj.Normal(jnp.tanh(self.matrix @ x), 1.0)

    def observation(self, x, u):
        return sj.Normal(jnp.einsum("ij,j", self.matrix, x), 1.0)


def likelihood(method):
    return lambda model: sj.log_likelihood(model, Y, method, key=KEY)


def are_full(function, model):
    # The derivative of a compiled function is taken after the verb has returned.
    return {"HIGHEST" in line for line in assert_lowers(jax.jit(jax.grad(jax.jit(function))), model)}


@pytest.mark.parametrize(
    ("function", "kind"),
    [
        (lambda model: sj.simulate(model, 3, key=KEY)[1].sum(), "simulator"),
        (likelihood(sj.Kalman()), "plain"),
        pytest.param(likelihood(sj.ParticleFilter(8)), "simulator", marks=pytest.mark.slow),
        pytest.param(likelihood(sj.PathLaplace()), "plain", marks=[pytest.mark.slow, pytest.mark.exhaustive]),
    ],
)
def test_every_product_and_its_derivative_has_full_precision(function, kind):
    assert are_full(function, Mixing(kind=kind)) == {True}
    assert jax.config.jax_default_matmul_precision is None


@pytest.mark.parametrize("kind", ["argument", "block"])
def test_a_network_may_choose_less(kind):
    assert are_full(lambda model: sj.simulate(model, 3, key=KEY)[1].sum(), Mixing(kind=kind)) == {True, False}
