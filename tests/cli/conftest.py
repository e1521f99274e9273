import json
import shlex
import sys
from pathlib import Path
from typing import NamedTuple

import pandas as pd
import pytest

from smcjax.cli import main
from smcjax.cli._demo import NILE

MODELS = """
import jax.numpy as jnp
import smcjax as sj

class Boxed(sj.Model):
    width: float = sj.positive()
    def initial(self): return sj.Normal(0, 1)
    def transition(self, x, u): return sj.Normal(x, 1)
    def observation(self, x, u): return sj.Uniform(x - self.width, x + self.width)

class Rooted(sj.Model):
    def initial(self): return sj.Normal(0, 1)
    def transition(self, x, u): return sj.Normal(x, 1)
    def observation(self, x, u): return sj.Normal(x, jnp.sqrt(u + 0 * x))

class Mistyped(Rooted):
    def initial(self): return sj.Normal(zero, 1)
"""


class Outcome(NamedTuple):
    status: int
    printed: str
    errors: str
    folder: Path

    @property
    def summary(self):
        assert self.status == 0, self.errors
        return json.loads((self.folder / "summary.json").read_text(), parse_constant=pytest.fail)

    def table(self, name="estimates"):
        assert self.status == 0, self.errors
        return pd.read_csv(self.folder / f"{name}.csv", index_col=0)

    def files(self):
        return {path.name: path.read_bytes() for path in self.folder.iterdir()}


@pytest.fixture
def smcjax(tmp_path, monkeypatch, capsys):
    """Runs the command in this process, in a new folder that holds nile.csv and models.py."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "cache"))
    monkeypatch.setattr("sys.path", sys.path.copy())
    Path("nile.csv").write_bytes(NILE.read_bytes())
    Path("models.py").write_text(MODELS)

    def run(line, *more, out="out"):
        status = main([*shlex.split(line), *map(str, more), *(["--out", out] if out else [])])
        printed, errors = capsys.readouterr()
        assert "Traceback" not in printed + errors
        return Outcome(status, printed, errors, tmp_path / (out or "."))

    return run


@pytest.fixture
def nile():
    return pd.read_csv(NILE, index_col=0)["volume"]


@pytest.fixture
def configs():
    return Path(__file__).parents[2] / "configs"
