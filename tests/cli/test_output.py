"""What a run leaves in a folder that an earlier run wrote."""

import json

import pytest

import smcjax as sj
from smcjax.cli._output import write_files

FILTER = "filter nile.csv --model local-level"
OWN = {"estimates.csv", "estimates.png", "summary.json"}


def test_an_earlier_runs_results_are_removed_and_other_files_stay(smcjax, tmp_path):
    assert "residuals.csv" in smcjax(f"{FILTER} --check").files()
    (tmp_path / "out" / "mine.csv").touch()
    assert set(smcjax(FILTER).files()) == OWN | {"mine.csv"}


def test_the_model_that_a_run_loads_stays(smcjax, tmp_path):
    summary = {"files": ["model.smcjax"], "versions": {"smcjax": sj.__version__}}
    write_files(tmp_path / "out", {"model.smcjax": sj.models.LocalLevel(1e3, 1e4), "summary.json": summary})
    assert set(smcjax(f"{FILTER} --load out/model.smcjax").files()) == OWN | {"model.smcjax"}


@pytest.mark.parametrize(
    "summary",
    [
        "not JSON",
        "[]",
        json.dumps({"files": ["mine.csv"], "versions": {"another program": 1}}),
        json.dumps({"files": ["../beside.csv", "folder"], "versions": {"smcjax": 1}}),
    ],
)
def test_only_the_commands_own_files_in_the_folder_are_removed(tmp_path, summary):
    (tmp_path / "out" / "folder").mkdir(parents=True)
    (tmp_path / "out" / "summary.json").write_text(summary)
    others = [tmp_path / "out" / "mine.csv", tmp_path / "beside.csv", tmp_path / "out" / "folder"]
    for path in others:
        path.touch()
    write_files(tmp_path / "out", {"summary.json": {}})
    assert all(path.exists() for path in others)
