import csv
import io
from types import SimpleNamespace

import jax
import numpy as np
import pandas as pd
import pytest
from scipy.stats import norm

import smcjax as sj
from smcjax.tables import to_frame
from smcjax.tables._frames import as_csv, entries
from tests.reference import Autoregression


def test_a_result_has_a_row_for_each_time():
    result = sj.filter(Autoregression(), [1, 2, 3], sj.Kalman(), history=True)
    frame = to_frame(result, index=pd.date_range("2024-01-01", periods=3), level=0.8)
    assert list(frame.columns) == ["mean", "variance", "lower", "upper", "log_likelihood_increment"]
    expected = [2.384615, 0.615385, *norm.interval(0.8, 2.384615, 0.615385**0.5)]
    np.testing.assert_allclose(frame.loc["2024-01-03"][:4], expected, rtol=1e-5)
    assert to_frame(result, names=["level"]).columns[0] == "mean.level"
    with pytest.raises(ValueError, match="index has 2 times"):
        to_frame(result, index=[1, 2])
    with pytest.raises(ValueError, match="batch"):
        to_frame(jax.tree.map(lambda leaf: np.stack([leaf] * 3), result))


def test_a_smoothers_band_comes_from_its_paths():
    paths = np.arange(1.0, 101) * np.array([[1], [-1]])
    frame = to_frame(SimpleNamespace(mean=paths.mean(1), variance=paths.var(1), paths=paths), level=0.5)
    assert frame[["lower", "upper"]].to_numpy().tolist() == [[25, 75], [-76, -26]]


def test_the_entries_of_a_pytree_have_names():
    grid = np.arange(8).reshape(2, 2, 2)
    found = entries({"mode": np.zeros(2), "parts": (grid,)})
    assert list(found) == [".mode", *(f".parts[0][{i}, {j}]" for i in (0, 1) for j in (0, 1))]
    assert list(found[".parts[0][1, 0]"]) == [2, 6]


def test_no_name_is_written_as_a_formula():
    frame = pd.DataFrame({"=A1": [-1.5], "@b": [2], 'c,"d': [3]}, index=pd.Index(["+e"], name="-f"))
    rows = list(csv.reader(io.StringIO(as_csv(frame))))
    assert rows == [["'-f", "'=A1", "'@b", 'c,"d'], ["'+e", "-1.5", "2", "3"]]
