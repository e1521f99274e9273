import dataclasses
import re

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import smcjax as sj
from smcjax._display._table import Column, Table
from smcjax.learning.likelihood.iterated_filtering._ranked_starts import Starts

KEY = jax.random.key(0)
MODEL = sj.models.LocalLevel(state_variance=1.5, observation_variance=4, initial_variance=100)
Y = np.random.default_rng(0).normal(size=30).cumsum() + 20


class Mine(sj.Model):
    scale: jax.Array = sj.positive()
    inner: object = None
    label: str = eqx.field(static=True, default="<b>")

    def initial(self):
        return sj.Normal(0, 1)

    def transition(self, x, u):
        return sj.Normal(x, self.scale)

    observation = transition


def rows(result):
    return [line.split() for line in str(result).splitlines()]


def test_a_table_aligns_abridges_and_escapes():
    columns = [Column("name", ["<a>", "b", "c", "dd"]), Column("x", [1.5, 2, 3, 123456.7])]
    table = Table("A & B", columns, {"n": "<4>"}, ["<i>"], max_rows=2)
    assert table.text() == "A & B\n\nname       x\n<a>      1.5\n...      ...\ndd    123457\n\nn  <4>\n\n<i>"
    assert not {"a", "i"} & set(re.findall(r"<(\w+)", table.html()))
    assert "A &amp; B" in table.html()


def test_a_model_prints_its_numbers_and_leaves_out_what_is_none():
    assert repr(Mine(0.1)) == "Mine(scale=0.1, label='<b>')"
    nested = Mine([1e-9, 2], inner={"part": Mine(1469.15), "key": KEY})
    assert "scale=[1e-09, 2]" in repr(nested)
    assert "'part': Mine(scale=1469.15, label='<b>')" in repr(nested)
    assert "1469.15" in nested._repr_html_()
    assert "<b>" not in nested._repr_html_()


def test_large_arrays_are_abridged_and_tracers_show_their_shape():
    layer = jax.tree.map(
        lambda leaf: np.full(leaf.shape, 0.25, leaf.dtype),
        eqx.filter_eval_shape(eqx.nn.Linear, 90, 80, key=KEY),
    )
    text = repr(Mine(np.arange(1.0, 1001), inner=layer))
    assert "[1, 2, 3, ..., 998, 999, 1000] (float32[1000])" in text
    assert "[0.25, 0.25, ..., 0.25, 0.25]] (float32[80,90])" in text
    assert len(text) < 600
    seen = []
    jax.eval_shape(lambda model: seen.append(repr(model)), Mine([1, 2]))
    assert seen == ["Mine(scale=float32[2], label='<b>')"]


def test_a_models_own_repr_is_kept():
    class Named(Mine):
        def __repr__(self):
            return "named"

    assert "inner=named" in repr(Mine(1, Named(1)))
    assert Named(1)._repr_html_() is None


@pytest.fixture(scope="module")
def filtered():
    return sj.filter(MODEL, Y, sj.Kalman())


def test_a_run_prints_its_ends_and_compiles_nothing(filtered, caplog):
    with jax.log_compiles():
        found, page = rows(filtered), filtered._repr_html_()
    assert not caplog.records
    assert ["log-likelihood", f"{filtered.log_likelihood:.2f}"] in found
    assert ["29", f"{filtered.mean[-1]:.5g}", f"{filtered.variance[-1]:.5g}"] in found
    assert ["health", "ok"] in found
    assert len(found) < 20 + 3 * filtered.execution.is_moved_to_cpu
    assert f"{filtered.mean[-1]:.5g}" in page


def test_a_smoother_and_an_unhealthy_run_print():
    smoothed = sj.smooth(MODEL, Y, sj.Kalman())
    assert ["0", f"{smoothed.mean[0]:.5g}", f"{smoothed.variance[0]:.5g}"] in rows(smoothed)
    with pytest.warns(sj.ModelWarning):
        assert "contradicts_initial_law" in str(sj.filter(MODEL, Y + 1000, sj.Kalman()))


def test_batches_and_panels_print_a_row_each(filtered):
    batch = jax.vmap(lambda y: sj.filter(MODEL, y, sj.ParticleFilter(200), key=KEY))(jnp.stack([Y, Y - 20]))
    assert rows(batch)[-1][:3] == ["[1]", "30", f"{batch.log_likelihood[1]:.2f}"]
    panel = sj.PanelResult({"<north>": filtered, "south": filtered})
    assert ["south", "30", f"{filtered.log_likelihood:.2f}", "ok"] in rows(panel)
    assert ["log-likelihood", f"{panel.log_likelihood:.2f}"] in rows(panel)
    assert "&lt;north&gt;" in panel._repr_html_()
    assert rows(sj.PanelResult([batch]))[-1][:4] == ["0", "[1]", "30", f"{batch.log_likelihood[1]:.2f}"]


def test_a_result_without_values_prints_its_fields(filtered):
    assert "mean=float32[30]" in repr(jax.eval_shape(lambda: filtered))
    assert "mean=(30,)" in repr(jax.tree.map(np.shape, filtered))
    assert "log-likelihood" not in repr(dataclasses.replace(filtered, log_likelihood=None))


def test_an_online_fit_prints_its_free_parameters():
    online = sj.fit_online(MODEL, Y, sj.Kalman(), frozen="observation_variance")
    assert ["state_variance", f"{online.model.state_variance:.5g}"] in rows(online)
    assert "observation_variance" not in str(online)
    batch = jax.tree.map(lambda leaf: np.stack([leaf] * 2), online)
    assert rows(batch)[-1][::3] == ["[1]", f"{online.model.state_variance:.5g}"]


def test_starts_print_a_row_each_and_say_what_is_left_out():
    starts = Starts(np.array([-1.0, -2.0]), np.array([0.1, 0.2]), {"w": np.arange(20.0).reshape(2, 10)})
    assert rows(starts)[2] == ["-2.00", "0.20", *map(str, range(10, 18))]
    assert "first 8 of 10" in str(starts)
