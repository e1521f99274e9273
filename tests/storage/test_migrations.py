"""The files in format-1 were written by release 0.1.0, from `RUNS`. They are never written again."""

import shutil
from pathlib import Path

import equinox as eqx
import jax
import numpy as np
import pytest

import smcjax as sj
from smcjax._storage import _migrations
from smcjax.cli import main
from tests.storage.runs import MODEL, RUNS

FOLDER = Path(__file__).parent / "format-1"


@pytest.mark.slow
@pytest.mark.exhaustive(but=["mixture", "fitted", "smoothed"])
@pytest.mark.filterwarnings("ignore::smcjax.SmcjaxWarning")
@pytest.mark.parametrize("name", RUNS)
def test_a_result_of_format_1_opens_whole_and_its_state_continues(name):
    run, path = RUNS[name], FOLDER / f"{name}.smcjax"
    loaded = sj.load(path, run(None))
    leaves = [np.asarray(leaf) for leaf in jax.tree.leaves(loaded)]
    for field, value in sj.load(path).items():
        assert any(np.array_equal(leaf, value, equal_nan=True) for leaf in leaves), field
    if hasattr(loaded, "state"):
        before, after = (jax.tree.leaves(one.state) for one in (loaded, run(loaded.state)))
        assert not any(np.isnan(leaf).any() for leaf in after)
        assert not all(map(np.array_equal, before, after))


def test_a_checkpoint_of_format_1_resumes_wherever_the_model_has_moved(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sj.models.LocalLevel, "__module__", "smcjax.models._elsewhere")
    Path("y.csv").write_text("y\n1\n2\n3\n")
    shutil.copy(FOLDER / "filter.checkpoint", "saved")
    settings = [f"--set={name}_variance=1" for name in ("state", "observation", "initial")]
    model = ["--model", "smcjax.models:LocalLevel", *settings]
    assert main(["filter", "y.csv", *model, "--method", "kalman", "--out", "o", "--checkpoint", "saved"]) == 0
    printed = capsys.readouterr()
    assert "Resuming" in printed.err
    assert "-5.2316" in printed.out


def test_a_later_change_renames_and_fills_only_the_fields_of_its_class(monkeypatch):
    change = _migrations.Change(3, "FilterState", renamed={"root": "factor"}, added={"failed_at": -1})
    monkeypatch.setattr(_migrations, "CHANGES", [change])
    like = {"runs": [sj.Kalman().init(MODEL)], "root": np.zeros(())}
    values = {"runs[0].root": 2.0, "runs[0].roots": 3.0, "root": 4.0}
    expected = {"runs[0].factor": 2.0, "runs[0].roots": 3.0, "root": 4.0, "runs[0].failed_at": -1}
    assert _migrations.migrate(values, 2, eqx.filter_eval_shape(lambda: like)) == expected
    assert _migrations.migrate(values, 3, like) == values
