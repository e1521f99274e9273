import io
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure

from smcjax import plot

MEANS = np.array([[1.0, 10], [2, 20], [3, 30]])
RESULT = SimpleNamespace(mean={"x": MEANS}, variance={"x": np.full((3, 2), 4.0)}, ess=np.array([9.0, 2, 5]))


@pytest.fixture
def ax():
    figure = Figure()
    yield figure.subplots()
    figure.savefig(io.BytesIO())  # a label that is taken for mathematics fails only when it is drawn


def test_an_entry_is_drawn_with_its_band_over_the_observations(ax):
    observations = pd.Series([11, np.nan, 29], pd.date_range("2024-01-01", periods=3, name="$\\day{$"))
    assert plot.estimates(RESULT, ax=ax, entry="x[1]", observations=observations, level=0.95) is ax
    points, mean = ax.lines
    np.testing.assert_array_equal([points.get_ydata(), mean.get_ydata()], [observations, MEANS[:, 1]])
    np.testing.assert_array_equal(mean.get_xdata(), observations.index)
    heights = ax.collections[0].get_paths()[0].vertices[:, 1]
    assert (heights.min(), heights.max()) == pytest.approx((10 - 3.92, 30 + 3.92), abs=1e-3)
    assert ax.get_legend_handles_labels()[1][-1] == "95% credible band (normal)"


def test_a_long_band_is_thinned_but_keeps_its_extremes(ax):
    mean = np.where(np.arange(100_000) == 54_321, 50.0, 0.0)
    plot.estimates(SimpleNamespace(mean=mean, variance=0 * mean), ax=ax)
    vertices = ax.collections[0].get_paths()[0].vertices
    assert (len(vertices) < 10_000, vertices[:, 1].max()) == (True, 50)


def test_the_ess_a_field_and_chains(ax):
    assert list(plot.ess(RESULT, ax=ax).lines[0].get_ydata()) == [9, 2, 5]
    plot.field(MEANS, [7, 8, 9], ax=ax, label="$\\cost{$")
    np.testing.assert_array_equal(ax.collections[0].get_offsets(), MEANS)
    assert list(ax.collections[0].get_array()) == [7, 8, 9]
    draws = np.arange(12.0).reshape(2, 3, 2)
    plot.trace(SimpleNamespace(parameters={"w": draws}, log_likelihood=None), "w[1]", ax=ax)
    np.testing.assert_array_equal([line.get_ydata() for line in ax.lines[1:]], draws[..., 1])


@pytest.mark.parametrize(
    ("draw", "message"),
    [
        (lambda ax: plot.estimates(RESULT, ax=ax, entry="x[2]"), "Did you mean"),
        (lambda ax: plot.estimates(RESULT, ax=ax, entry=2), "has 2 entries"),
        (lambda ax: plot.estimates(RESULT, ax=ax, observations=[1, 2]), "2 observations, but 3 steps"),
        (lambda ax: plot.ess(SimpleNamespace(ess=None), ax=ax), "no ESS"),
        (lambda ax: plot.field(MEANS, MEANS, ax=ax), "Take one step"),
    ],
)
def test_bad_arguments_are_explained(ax, draw, message):
    with pytest.raises(ValueError, match=message):
        draw(ax)
