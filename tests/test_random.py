import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

from smcjax._numerics import _random


# The known-answer vectors of Random123 for Threefry-2x32 with 20 rounds.
@pytest.mark.parametrize(
    ("counter", "key", "answer"),
    [
        ((0, 0), (0, 0), (0x6B200159, 0x99BA4EFE)),
        ((2**32 - 1,) * 2, (2**32 - 1,) * 2, (0x1CB996FC, 0xBB002BE7)),
        ((0x243F6A88, 0x85A308D3), (0x13198A2E, 0x03707344), (0xC4923A9C, 0x483DF7A0)),
    ],
)
def test_threefry_gives_the_published_vectors(counter, key, answer):
    words = _random.threefry(_random.as_key(np.array(key, np.uint32)), *np.array(counter, np.uint32))
    assert tuple(map(int, words)) == answer


def test_fold_in_is_that_of_jax():
    key = jax.random.key(7)
    assert _random.fold_in(key, 12) == jax.random.fold_in(key, 12)


@pytest.mark.parametrize("draw", [_random.normal, _random.bulk_normal])
def test_normal_draws_are_normal_and_independent(draw):
    draws = np.asarray(jax.jit(lambda key: draw(key, (400_001,)))(jax.random.key(0)), float)
    assert stats.kstest(draws, "norm").pvalue > 1e-3
    assert abs(np.mean(np.abs(draws) > 3.5) - 2 * stats.norm.sf(3.5)) < 4.5 * np.sqrt(4.7e-4 / len(draws))
    # The two halves of a bulk draw share their counters.
    quartiles = np.digitize(draws, stats.norm.ppf([0.25, 0.5, 0.75]))
    table = np.bincount(4 * quartiles[:200_000] + quartiles[200_001:])
    assert stats.chisquare(table).pvalue > 1e-3


def test_a_batch_of_keys_or_a_seed_is_refused():
    for key in (0, jax.random.split(jax.random.key(0), 3), jnp.zeros(2)):
        with pytest.raises(TypeError, match=r"jax\.random\.key"):
            _random.as_key(key)
