import itertools

import jax
import numpy as np
import pytest
from scipy.optimize import linear_sum_assignment

from smcjax.tracking import assign, ospa, rmse


@pytest.mark.parametrize(("shape", "miss_cost"), [((4, 6), 0.5), ((4, 6), np.inf), ((6, 3), -0.2)])
def test_assignment_has_the_least_total_with_forbidden_pairs_and_misses(shape, miss_cost):
    random = np.random.default_rng(0)
    costs = np.where(random.random((200, *shape)) < 0.5, np.nan, random.normal(size=(200, *shape)))
    costs[0] = np.inf
    price = min(miss_cost, 1000.0)
    for table, chosen in zip(
        costs, np.asarray(jax.vmap(lambda c: assign(c, miss_cost=miss_cost))(costs)), strict=True
    ):
        padded = np.hstack([np.where(np.isfinite(table), table, 1e9), np.full((shape[0],) * 2, price)])
        assert len(set(chosen[chosen >= 0])) == np.sum(chosen >= 0)
        total = padded[np.arange(shape[0]), chosen].sum()
        assert total == pytest.approx(padded[linear_sum_assignment(padded)].sum(), abs=1e-4)


def test_ospa_matches_a_search_over_all_pairings():
    def by_search(first, second):
        small, large = sorted((points[~np.isnan(points[:, 0])] for points in (first, second)), key=len)
        totals = (
            np.sum(np.minimum(np.linalg.norm(small - large[list(partners)], axis=1), 1.5) ** 2)
            for partners in itertools.permutations(range(len(large)), len(small))
        )
        return np.sqrt((min(totals) + 1.5**2 * (len(large) - len(small))) / max(len(large), 1))

    random = np.random.default_rng(1)
    first, second = random.normal(size=(60, 3, 2)), random.normal(size=(60, 4, 2))
    first[random.random((60, 3)) < 0.3] = second[random.random((60, 4)) < 0.3] = np.nan
    first[:2] = second[0] = np.nan
    expected = list(map(by_search, first, second))
    assert expected[:2] == [0, 1.5]
    np.testing.assert_allclose(ospa(first, second, cutoff=1.5, order=2), expected, atol=1e-5)


def test_rmse_leaves_out_absent_targets_but_not_missing_tracks():
    truth = [[[0, 0], [1, 1]], [[0, 0], [np.nan, np.nan]], [[0, 0], [1, 1]]]
    estimates = [[[3, 4], [1, 1]], [[3, 4], [9, 9]], [[3, 4], [np.nan, np.nan]]]
    np.testing.assert_allclose(rmse(estimates, truth), [12.5**0.5, 5, np.nan], rtol=1e-6)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: assign(np.zeros(3)), "rows, columns"),
        (lambda: rmse(np.zeros((3, 2)), np.zeros((1, 2))), "Use ospa"),
        (lambda: ospa(np.zeros((3, 2)), np.zeros((3, 4)), cutoff=1), "differ only"),
        (lambda: ospa(np.zeros((3, 2)), np.zeros((3, 2)), cutoff=0), "cutoff"),
    ],
)
def test_bad_arguments_are_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()
