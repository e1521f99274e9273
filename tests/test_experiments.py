import json
import runpy
import sys
from pathlib import Path

import pytest

NAMES = sorted(path.stem for path in (Path(__file__).parents[1] / "experiments").glob("[a-z]*.py"))


@pytest.mark.slow
@pytest.mark.parametrize("name", NAMES)
def test_quick_form_writes_a_finite_summary_and_a_plot(name, tmp_path, monkeypatch):
    monkeypatch.setattr(sys, "argv", [name, "--out", str(tmp_path), "--quick"])
    runpy.run_module(f"experiments.{name}", run_name="__main__")
    summary = json.loads((tmp_path / "summary.json").read_text(), parse_constant=pytest.fail)
    assert set(summary) > {"settings"}
    assert list(tmp_path.glob("*.png"))
