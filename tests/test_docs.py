"""Run the manual's Python blocks. `make tutorials` also rewrites the tutorials' output and pictures."""

import io
import os
import re
import shutil
import sys
import types
from pathlib import Path

import numpy as np
import pytest
from matplotlib import pyplot
from PIL import Image

import smcjax as sj

pytestmark = pytest.mark.slow

ROOT = Path(__file__).parents[1]
TUTORIALS = sorted(ROOT.glob("docs/tutorials/*.md"))
BLOCK = re.compile(r"^```python\n(.*?)^```", re.MULTILINE | re.DOTALL)
OUTPUT = re.compile(r"^```text\n(.*?)^```", re.MULTILINE | re.DOTALL)
PICTURE = re.compile(r"^!\[.*\]\((.*)\)", re.MULTILINE)
NUMBER = re.compile(r"-?\d[\d.]*(e[-+]\d+)?")
PAGES = [
    page
    for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))]
    if page not in TUTORIALS and BLOCK.search(page.read_text("utf-8"))
]


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    """Runs a page's blocks in order, and gives its variables and the output of each block that prints."""
    shutil.copytree(ROOT / "examples", tmp_path / "examples")
    monkeypatch.chdir(tmp_path)
    module = types.ModuleType("page")
    monkeypatch.setitem(sys.modules, "page", module)

    def run(page):
        outputs = []
        for block in BLOCK.findall(page.read_text("utf-8")):
            exec(compile(block, str(page), "exec"), vars(module))
            outputs.append(re.sub(r" +\n", "\n", capsys.readouterr().out))
        return module, [output for output in outputs if output]

    yield run
    pyplot.close("all")


@pytest.mark.exhaustive(
    but=[
        "README.md",
        "docs/devices.md",
        "docs/diagnostics.md",
        "docs/distributions.md",
        "docs/ensembles.md",
        "docs/files.md",
        "docs/finite-states.md",
        "docs/forecasting.md",
        "docs/fused.md",
        "docs/gpu.md",
        "docs/gradients.md",
        "docs/index.md",
        "docs/upgrading.md",
    ]
)
@pytest.mark.parametrize("page", PAGES, ids=lambda page: str(page.relative_to(ROOT)))
def test_the_examples_of_a_page_run_in_order(page, run):
    run(page)


@pytest.mark.exhaustive(but=["robot"])
@pytest.mark.filterwarnings("error::smcjax.SmcjaxWarning")
@pytest.mark.parametrize("page", TUTORIALS, ids=lambda page: page.stem)
def test_a_tutorial_shows_what_it_says(page, run, monkeypatch):
    figures = []
    monkeypatch.setattr(pyplot, "show", lambda: figures.append(as_picture(pyplot.gcf())))
    variables, outputs = run(page)
    text = page.read_text("utf-8")
    pictures = dict(zip((page.parent / name for name in PICTURE.findall(text)), figures, strict=True))
    assert len(OUTPUT.findall(text)) == len(outputs)
    if os.environ.get("SMCJAX_WRITE_TUTORIALS"):
        fresh = iter(outputs)
        text = OUTPUT.sub(lambda _: f"```text\n{next(fresh)}```", text)
        page.write_text(text, "utf-8")
        for path, picture in pictures.items():
            picture.save(path, optimize=True)

    assert all(path.exists() for path in pictures)
    # Digits differ between machines, so the page is held to its words here and to its claims below.
    assert list(map(words, OUTPUT.findall(text))) == list(map(words, outputs))
    CLAIMS[page.stem](variables)


def words(output):
    return "".join(NUMBER.sub("#", output).split())


def as_picture(figure):
    """The figure with a palette, which makes a smaller file."""
    png = io.BytesIO()
    figure.savefig(png, dpi=110)
    return Image.open(png).convert("RGB").quantize(256, Image.Quantize.MAXCOVERAGE)


def assert_finds_the_truth(posterior, truth):
    assert posterior.converged
    for name, row in posterior.summary().items():
        assert abs(row["mean"] - getattr(truth, name)) < 3 * row["standard_deviation"]
        assert row["ess"] > 200


def forecast_claims(page):
    assert page.fit.converged
    assert page.fit.model.level_variance == pytest.approx(0.024, abs=0.001)
    assert (page.residuals.mean(), page.residuals.std()) == pytest.approx((0, 1), abs=0.1)
    assert (page.correlations.abs() > page.chance).sum() <= 2
    assert page.is_inside.mean() > 0.75
    widths = page.table["upper"] - page.table["lower"]
    assert (widths.iloc[0], widths.iloc[-1]) == pytest.approx((1, 5.7), rel=0.12)
    last_year_again = np.tile(page.past["1996"], 5)
    assert abs(page.future - page.table["mean"]).mean() < abs(page.future - last_year_again).mean() / 3


def volatility_claims(page):
    assert_finds_the_truth(page.posterior, page.truth)
    assert page.posterior.log_likelihood_variance < 0.3
    for name, row in page.posterior.summary().items():
        assert row["5%"] < getattr(page.truth, name) < row["95%"]
    assert 0.8 < page.coverage < 0.97
    assert np.corrcoef(page.median, page.volatility)[0, 1] > 0.7


def epidemic_claims(page):
    assert_finds_the_truth(page.posterior, page.truth)
    assert_finds_the_truth(page.after_the_peak, page.truth)
    assert page.posterior.draws.r0.std() < 0.15
    assert page.after_the_peak.draws.reporting.std() < 0.03 < page.posterior.draws.reporting.std()
    assert page.posterior.log_likelihood_variance < 1
    lower, upper = np.quantile(page.infected, [0.05, 0.95])
    assert lower < 20_000 - page.states["S"][-1] < upper < 1.5 * lower
    # The days of one path miss together, so rank the whole path among the forecast's.
    later = page.reports[len(page.seen) :]
    for statistic in np.sum, np.max, np.argmax:
        assert 0.005 < np.mean(statistic(page.futures, axis=1) <= statistic(later)) < 0.995


def robot_claims(page):
    assert page.fit.converged
    assert abs(page.fit.model.gyro_bias - 0.02) < 3 * page.fit.standard_error.gyro_bias < 0.005
    assert (page.residuals.mean().abs() < 3 / np.sqrt(page.residuals.count())).all()
    np.testing.assert_allclose(page.residuals.std(), 1, atol=0.25)
    assert np.linalg.norm(page.smoothed.mean["position"] - page.true_position, axis=1).max() < 1.5

    # One log has one outage, and so about one error. It takes many to judge a variance.
    logs = [page.record() for _ in range(20)]
    truths = [page.route.loc[log.index, ["east", "north"]].to_numpy() for log in logs]
    gaps = [np.diff(log.index, prepend=0) for log in logs]
    for verb, most in (sj.filter, 2.1), (sj.smooth, 1):
        results = verb(page.fit.model, sj.Panel(logs), sj.Kalman(), inputs=gaps)
        errors = np.concatenate([results[at].mean["position"] - truth for at, truth in enumerate(truths)])
        variances = np.concatenate([results[at].variance["position"] for at in range(len(logs))])
        assert np.sqrt(np.mean(errors**2) / variances.mean()) == pytest.approx(1, abs=0.25)
        assert np.sqrt(2 * np.mean(errors**2)) < most


def neural_claims(page):
    assert page.scores["untrained"] < page.scores["truth"] - 200
    assert page.scores["trained"] > page.scores["truth"] - 10
    assert page.model.scale == pytest.approx(0.5, abs=0.05)
    visited = np.linspace(-2.5, 2.5, 21, dtype=np.float32)
    assert max(abs(page.model.rule(x) - page.truth.rule(x)) for x in visited) < 0.25


def attitude_claims(page):
    for name in ("gyro_noise", "direction_noise"):
        error = getattr(page.fit.model, name) - getattr(page.truth, name)
        assert abs(error) < 3 * getattr(page.fit.standard_error, name)
    assert page.rms["smoother"] < page.rms["filter"] < 1.5
    assert page.rms["gyroscope alone"] > 10
    bias_error = page.smoothed.mean["bias"][-1] - page.states["bias"][-1]
    assert np.all(np.abs(bias_error) < 3 * np.sqrt(page.smoothed.variance["bias"][-1]))


CLAIMS = {
    "attitude": attitude_claims,
    "forecast": forecast_claims,
    "volatility": volatility_claims,
    "epidemic": epidemic_claims,
    "robot": robot_claims,
    "neural": neural_claims,
}
