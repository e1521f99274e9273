"""Train a neural transition, and a neural proposal for it, end to end through the particle filter.

    python examples/neural.py

One pass of one filter trains both. The transition follows the consistent score. The true likelihood does not
depend on the proposal, so that follows the variational bound instead, which rises as the weights even out.
"""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import optax

import smcjax as sj


class Dynamics(sj.Model):
    """x' = drift(x) + noise, seen through a sharp sensor."""

    drift: Any = sj.real()
    scale: jax.Array = sj.positive()

    def initial(self) -> sj.Normal:
        return sj.Normal(0, 1)

    def transition(self, x: jax.Array, u: None) -> sj.Normal:
        return sj.Normal(self.drift(x), self.scale)

    def observation(self, x: jax.Array, u: None) -> sj.Normal:
        return sj.Normal(x, 0.15)


class Sine(eqx.Module):
    """The true drift."""

    def __call__(self, x: jax.Array) -> jax.Array:
        return 2 * jnp.sin(1.5 * x)


class Guide(eqx.Module):
    """A proposal that looks at the observation."""

    network: eqx.nn.MLP

    def __call__(self, model: Dynamics, x: jax.Array, y: jax.Array, u: None) -> sj.Normal:
        shift, log_scale = self.network(jnp.stack([x, y]))
        return sj.Normal(y + shift, jnp.exp(log_scale))


def train(num_iterations: int = 600) -> dict[str, float]:
    """The log-likelihood per step of fresh data, and the ESS fraction, before and after training."""
    keys = jax.random.split(jax.random.key(0), 5)
    truth = Dynamics(Sine(), 0.6)
    _, series = sj.simulate(truth, 600, key=keys[0])
    training, fresh = series[:300], series[300:]
    model = Dynamics(eqx.nn.MLP("scalar", "scalar", 16, 1, jnp.tanh, key=keys[1]), 1.0)
    guide = Guide(eqx.nn.MLP(2, 2, 8, 1, jnp.tanh, key=keys[2]))
    free, constrain = sj.unconstrain((model, guide))  # so that no step makes the scale negative

    def loss(free: dict[str, jax.Array], key: jax.Array) -> jax.Array:
        model, guide = constrain(free)
        gradient = sj.gradients.Variational(score=sj.gradients.PaRIS())  # PaRIS suits a long series
        method = sj.ParticleFilter(16, proposal=guide, gradient=gradient)
        return -sj.log_likelihood(model, training, method, key=key)

    optimizer = optax.adam(optax.cosine_decay_schedule(0.03, num_iterations))

    @jax.jit
    def step(free: Any, state: Any, key: jax.Array) -> tuple[Any, Any]:
        updates, state = optimizer.update(jax.grad(loss)(free, key), state)
        return optax.apply_updates(free, updates), state

    state = optimizer.init(free)
    for key in jax.random.split(keys[3], num_iterations):
        free, state = step(free, state, key)
    parts = constrain(free)

    def judge(model: Dynamics, proposal: Guide | None = None) -> sj.FilterResult:
        return sj.filter(model, fresh, sj.ParticleFilter(5000, proposal=proposal, threshold=1), key=keys[4])

    untrained, bootstrap, guided = judge(model), judge(parts[0]), judge(*parts)
    return {
        "log-likelihood, untrained": float(untrained.log_likelihood_increments.mean()),
        "log-likelihood, trained": float(guided.log_likelihood_increments.mean()),
        "log-likelihood, true model": float(judge(truth).log_likelihood_increments.mean()),
        "ESS fraction, bootstrap": float(bootstrap.ess.mean() / 5000),
        "ESS fraction, learnt proposal": float(guided.ess.mean() / 5000),
    }


if __name__ == "__main__":
    for name, value in train().items():
        print(f"{name:32}{value:7.3f}")
