import subprocess
import sys
from types import SimpleNamespace

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import smcjax as sj
from smcjax._storage import _cache
from tests.reference import exact_gaussian


def test_a_fit_of_another_length_compiles_nothing_and_is_right():
    rng, events = np.random.default_rng(0), []
    y = rng.normal(size=90).cumsum() + rng.normal(size=90)
    start = sj.models.LocalLevel(1, 1, initial_variance=4)
    sj.fit(start, y, sj.Kalman())

    def listen(event, *_, **__):
        events.append(event)

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        fit = sj.fit(start, y[:61], sj.Kalman())
        assert not events
        jax.jit(lambda x: x + 1)(1.0)
        assert events
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)
    exact = exact_gaussian(
        y[:61], 0, 4, 1, fit.model.state_variance, 1, fit.model.observation_variance, filtered=False
    )
    assert_allclose(fit.log_likelihood, exact.log_likelihood, rtol=1e-5)


@pytest.mark.slow
def test_one_call_turns_on_the_disk_cache(tmp_path):
    program = (
        "import sys, smcjax as sj; sj.enable_compilation_cache(sys.argv[1]); sj.Normal(0, 1).log_prob(1)"
    )
    subprocess.run([sys.executable, "-c", program, tmp_path / "new"], check=True)
    assert list((tmp_path / "new").iterdir())


def test_a_cache_folder_that_cannot_be_made_is_named(tmp_path):
    (tmp_path / "file").touch()
    with pytest.raises(OSError, match="Pass another"):
        sj.enable_compilation_cache(tmp_path / "file" / "folder")


@pytest.mark.parametrize("is_passed", [False, True])
def test_a_remote_cache_folder_is_left_to_jax(tmp_path, monkeypatch, is_passed):
    # JAX's own settings are never given the address, so nothing can try to reach it.
    address = "gs://bucket/cache"
    values = {"jax_compilation_cache_dir": None if is_passed else address}
    monkeypatch.setattr(_cache, "jax", SimpleNamespace(config=SimpleNamespace(values=values)))
    monkeypatch.setattr(_cache, "_update", values.update)
    monkeypatch.chdir(tmp_path)
    assert sj.enable_compilation_cache(address if is_passed else None) == address
    assert values["jax_compilation_cache_dir"] == address
    assert not list(tmp_path.iterdir())
