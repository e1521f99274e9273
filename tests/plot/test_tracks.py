import numpy as np
import pytest
from matplotlib.figure import Figure

from smcjax import plot

PATHS = np.arange(24.0).reshape(6, 2, 2)


def test_a_slot_that_is_used_again_gives_two_lines_and_awake_sensors_are_marked():
    identities = np.array([[0, 0, 0, -1, 2, 2], [1] * 6]).T
    positions = np.where(identities[..., None] < 0, np.nan, PATHS)
    ax = Figure().subplots()
    plot.tracks(positions, identities=identities, sensors=PATHS[0], awake=[False, True], ax=ax)
    assert [list(line.get_xdata()) for line in ax.lines] == [[0, 4, 8], [16, 20], [2, 6, 10, 14, 18, 22]]
    np.testing.assert_array_equal(ax.collections[1].get_offsets(), PATHS[0, 1:])
    assert [text.get_text() for text in ax.get_legend().texts] == ["sensor", "awake", "track"]


@pytest.mark.parametrize(
    ("options", "message"),
    [({"truth": np.zeros((6, 2, 4))}, "two coordinates"), ({"awake": [True]}, "needs sensors=")],
)
def test_bad_shapes_are_named(options, message):
    with pytest.raises(ValueError, match=message):
        plot.tracks(PATHS, **options)
