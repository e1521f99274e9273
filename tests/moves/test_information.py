import jax
import jax.numpy as jnp
import numpy as np

import smcjax as sj
from smcjax.moves._information import fisher_product
from tests.reference import assert_mean_close, keys


def observation(x):
    return sj.Product(
        {
            "counts": sj.Poisson(jnp.exp(x)),
            "pair": sj.MultivariateNormal(x * x[::-1] + x, [[2.0, 0.8], [0.8, 1.0]]),
            "robust": sj.StudentT(1.5, x[0] - x[1], jnp.exp(x[1])),
            "volatile": sj.Normal(0.0, jnp.exp(x[0] / 2)),
        }
    )


def test_fisher_information_is_the_variance_of_the_score_of_what_is_seen():
    at = jnp.array([0.7, -0.4])

    def draw(key):
        y = observation(at).sample(key)
        return y | {name: y[name] * jnp.array([1.0, jnp.nan]) for name in ("counts", "pair")}

    def score(key):
        return jax.grad(lambda x: observation(x).observed_log_prob(draw(key)))(at)

    scores = np.asarray(jax.jit(jax.vmap(score))(keys(20_000)))
    found = jax.jit(lambda key: jax.vmap(fisher_product(observation, draw(key), at))(jnp.eye(2)))(keys(1)[0])
    assert_mean_close(scores[:, :, None] * scores[:, None, :], found)
