"""The comparison of particle filters with a quadrature filter."""

import numpy as np

from tests.reference import assert_mean_close


def assert_matches(results, exact, *, slack):
    """Many runs with history agree on the means, the mass above zero and the likelihood."""
    positive = np.sum(np.exp(results.history.log_weights) * (results.history.particles > 0), axis=-1)
    assert_mean_close(positive, exact.positive, slack=slack)
    assert_mean_close(results.mean, exact.mean, slack=2 * slack)
    assert_mean_close(np.exp(results.log_likelihood - exact.log_likelihood), 1.0)
    assert np.std(results.log_likelihood) < 0.5
