import warnings

import jax
import numpy as np
import pytest

import smcjax as sj
from smcjax.filters._collapse import warn_if_collapsed
from tests.reference import Autoregression

METHOD = sj.ParticleFilter(200)
Y = np.cumsum(np.random.default_rng(0).normal(size=50)) + np.random.default_rng(1).normal(size=50)


def run(model, y, **options):
    with warnings.catch_warnings(action="ignore"):
        return sj.filter(model, y, METHOD, key=jax.random.key(0), **options)


def test_a_healthy_run_is_quiet():
    with warnings.catch_warnings(action="error"):
        warn_if_collapsed(METHOD, run(Autoregression(), Y))


def test_an_outlier_is_named_by_its_step_in_the_whole_run():
    state = run(Autoregression(), Y).state
    later = Y + Y[-1] + 30 * (np.arange(50) == 7)
    with pytest.warns(RuntimeWarning, match=r"at step 57, .* among 200 particles.*outlier"):
        warn_if_collapsed(METHOD, run(Autoregression(), later, state=state))


def test_a_sharp_likelihood_gets_a_better_proposal():
    with pytest.warns(RuntimeWarning, match=r"trusted\. Let the observation guide.*Laplace"):
        warn_if_collapsed(METHOD, run(Autoregression(r=1e-6), Y))
