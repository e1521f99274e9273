import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from smcjax import resampling
from smcjax._numerics.cpu import _prefix_sum, as_on_accelerator
from tests.reference import assert_mean_close, keys

RESAMPLERS = [resampling.systematic, resampling.stratified, resampling.multinomial, resampling.residual]
each_resampler = pytest.mark.parametrize("resampler", RESAMPLERS)


@functools.cache
def offspring_of(resampler, num_samples):
    def counts(weights, key):
        return jnp.bincount(resampler(key, weights, num_samples), length=len(weights))

    return jax.jit(lambda weights: jax.vmap(counts, (None, 0))(weights, keys(2000)))


@each_resampler
def test_mean_offspring_follow_the_weights(resampler):
    counts = offspring_of(resampler, 4)(np.array([0.5, 0.3, 0.15, 0.05]))
    assert_mean_close(counts, [2, 1.2, 0.6, 0.2], slack=1e-6)


@each_resampler
@settings(derandomize=True, deadline=None, database=None, max_examples=15)
@given(
    st.lists(st.sampled_from([0.0, 1e-9, 0.01, 0.3, 1.0, 7.0]), min_size=70, max_size=70).filter(any),
    st.sampled_from([1e-25, 1.0, 1e25]),
)
def test_any_weights_give_unbiased_counts_and_none_for_a_zero(resampler, weights, units):
    weights = np.array(weights)
    counts, expected = (
        np.asarray(offspring_of(resampler, 100)(weights * units)),
        100 * weights / weights.sum(),
    )
    assert (counts.sum(axis=1) == 100).all()
    assert not counts[:, weights == 0].any()
    assert_mean_close(counts, expected, num_errors=5, slack=0.005)
    if resampler is resampling.systematic:
        assert np.abs(counts - expected).max() < 1.001


def test_rounding_at_the_ends_never_picks_a_zero_weight():
    weights = jnp.array([0.0, *[0.1] * 10, 0.0])
    ends = np.array([0, 1, 2**31, 2**32 - 1], np.uint32)
    pick = jax.vmap(lambda offset, dither: resampling._schemes._systematic(weights, 12, offset, dither))
    ancestors = jax.jit(pick)(np.repeat(ends, 4), np.tile(ends, 4))
    assert (ancestors.min(), ancestors.max()) == (1, 10)


@each_resampler
@pytest.mark.slow
def test_ten_million_float32_weights_keep_their_shares_in_linear_memory(resampler):
    count = 10_000_000
    # A float32 running total would stop counting the small weights after the large one.
    weights = np.tile(np.float32([1, 0]), count // 2)
    weights[0] = 45e6
    compiled = (
        jax.jit(lambda key, weights: resampler(key, weights)).lower(jax.random.key(0), weights).compile()
    )
    assert compiled.memory_analysis().temp_size_in_bytes < 100 * count
    ancestors = np.asarray(compiled(jax.random.key(0), weights))
    assert not (ancestors % 2).any()
    fifths = np.bincount(ancestors[ancestors > 0] // (count // 5))
    np.testing.assert_allclose(fifths, 200_000, atol=4.5 * np.sqrt(200_000))


def test_the_accelerators_prefix_sum_agrees():
    values = np.random.default_rng(0).integers(0, 2**16, 5001).astype(np.int32)
    np.testing.assert_array_equal(jax.jit(lambda: _prefix_sum.prefix_sum(values, 2**30))(), np.cumsum(values))
    with as_on_accelerator():
        np.testing.assert_array_equal(_prefix_sum.prefix_sum(values, 2**30), np.cumsum(values))


@pytest.mark.parametrize("weights", [[0.5, -0.1], [0.0, 0.0], [1.0, np.nan], [[1.0]]])
def test_bad_weights_are_refused(weights):
    with pytest.raises(ValueError, match="weight"):
        resampling.systematic(jax.random.key(0), weights)


def test_transport_keeps_the_mean_and_shrinks_the_variance_as_stated():
    standard = np.random.default_rng(0).normal(size=(500, 1))
    log_weights = -0.5 * (standard[:, 0] - 1) ** 2
    weights = np.exp(log_weights) / np.exp(log_weights).sum()
    points = 5e4 + 1e3 * standard
    moved = np.asarray(jax.jit(resampling.OptimalTransport().transport)(points, np.log(weights)), float)
    assert moved.mean() == pytest.approx(weights @ points[:, 0], rel=1e-5)
    assert moved.var() / np.cov(points[:, 0], aweights=weights, ddof=0) == pytest.approx(0.95, abs=0.03)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("high", [2**22, 2**30])
def test_floats_are_rounded_to_integers_in_both_forms(dtype, high):
    values = np.random.default_rng(0).uniform(0, 2, size=(5, 45)).astype(dtype)
    rounded = jax.jit(lambda values: _prefix_sum.nearest_integer(jnp.floor(values * (high // 2)), 0, high))
    with jax.enable_x64(dtype == np.float64):
        np.testing.assert_array_equal(rounded(values), np.floor(values * (high // 2)))
        with as_on_accelerator():
            np.testing.assert_array_equal(rounded(values), np.floor(values * (high // 2)))
