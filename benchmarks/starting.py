"""The time to a first answer: new processes beside statsmodels, a loop over series, and large programs."""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from benchmarks._measure import print_table

NUM_ROUNDS = 5
NILE = Path(__file__).parents[1] / "smcjax" / "cli" / "nile.csv"
READ = f"import numpy as np\ny = np.loadtxt({str(NILE)!r}, delimiter=',', skiprows=1)[:, 1]\n"
THEIRS = """from statsmodels.tsa.statespace.structural import UnobservedComponents
print(UnobservedComponents(y, "llevel").fit(disp=False).bse)"""
OURS = """import smcjax as sj
{}
print(sj.fit(sj.models.LocalLevel(1000, 10000), y, sj.Kalman()).standard_error.state_variance)"""
CO2 = str(Path(__file__).parents[1] / "examples" / "co2.csv")
# The best of four fits, where we average more, with a test of the residuals, a forecast and its picture.
THEIR_FORECAST = """import warnings, matplotlib.figure, pandas as pd
from statsmodels.tsa.statespace.structural import UnobservedComponents
warnings.simplefilter("ignore")
y = pd.read_csv({data!r}, index_col=0, parse_dates=True)["co2"].asfreq("MS")
fits = [
    (UnobservedComponents(values, trend, seasonal=12).fit(disp=False), jacobian)
    for trend in ("llevel", "lltrend")
    for values, jacobian in ((y, 0), (100 * np.log(y), np.log(y[13:] / 100).sum()))
]
best = min(fits, key=lambda own: own[0].aic + 2 * own[1])[0]
print(best.test_serial_correlation("ljungbox"))
ax = matplotlib.figure.Figure().subplots()
best.get_forecast(24).summary_frame().plot(ax=ax).figure.savefig({out!r} + ".png")"""
OUR_FORECAST = """import os
os.environ["XDG_CACHE_HOME"] = {out!r} + "-cache"
from smcjax.cli import main
raise SystemExit(main(["forecast", {data!r}, "--out", {out!r}, {cache!r}]))"""
LOOP = """import jax, warnings, smcjax as sj
warnings.simplefilter("ignore")
events, rng = [], np.random.default_rng(0)
jax.monitoring.register_event_duration_secs_listener(lambda event, *_, **__: events.append(event))
for length in rng.choice(np.arange(50, 1000), 100, replace=False):
    y = rng.normal(size=length).cumsum() + rng.normal(size=length)
    sj.fit(sj.models.Structural.from_data(y), y, sj.Kalman())
print(sum("backend_compile" in event for event in events))"""
FIRST_CALL = """import time, jax, smcjax as sj
key, models, start = jax.random.key(0), sj.models, time.perf_counter()
jax.block_until_ready({})
print(time.perf_counter() - start)"""
LARGE_PROGRAMS = {
    "sequential MCMC": """sj.filter(
        models.GaussianField.on_grid(64), np.ones((10, 64)), sj.SequentialMCMC(200), key=key)""",
    "a schedule": """sj.control.schedule(
        models.BearingsOnly(models.ConstantVelocity(1.0), bearing_scale=0.05), np.full((7, 1, 2), 50.0),
        key=key, num_iterations=30)""",
}


def run(program: str, folder: str) -> tuple[float, str]:
    """With bytecode cached, as an installed package has it."""
    settings = os.environ | {"PYTHONDONTWRITEBYTECODE": "", "PYTHONPYCACHEPREFIX": f"{folder}/bytecode"}
    start = time.perf_counter()
    done = subprocess.run(
        [sys.executable, "-c", READ + program], env=settings, check=True, stdout=subprocess.PIPE
    )
    return time.perf_counter() - start, done.stdout.decode()


def compare(title: str, programs: dict[str, str], folder: str, num_rounds: int) -> None:
    """Median times, after a round that fills the caches."""
    rounds = [[run(program, folder)[0] for program in programs.values()] for _ in range(num_rounds + 1)][1:]
    medians = [sorted(column)[num_rounds // 2] for column in zip(*rounds, strict=True)]
    rows = [[name, own, own / medians[0]] for name, own in zip(programs, medians, strict=True)]
    print_table(title, ["by", "seconds", "ratio"], rows)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        programs = {
            "statsmodels": THEIRS,
            "smcjax": OURS.format(""),
            "smcjax with the disk cache": OURS.format(
                f"sj.enable_compilation_cache({folder + '/programs'!r})"
            ),
            "importing JAX alone": "import jax",
        }
        compare("A new process fits the Nile, with standard errors", programs, folder, NUM_ROUNDS)
        places = {"data": CO2, "out": f"{folder}/forecast"}
        programs = {
            "statsmodels": THEIR_FORECAST.format(**places),
            "smcjax": OUR_FORECAST.format(**places, cache="--no-cache"),
            "smcjax with the disk cache": OUR_FORECAST.format(**places, cache="--cache"),
        }
        compare("A new process forecasts the CO2 series", programs, folder, 3)
        seconds, count = run(LOOP, folder)
        print(f"\n100 series of 50 to 1000 steps: {int(count)} compilations and {seconds:.1f} s in all")
        rows = [
            [name, float(run(FIRST_CALL.format(call), folder)[1])] for name, call in LARGE_PROGRAMS.items()
        ]
        print_table("The first call of a large program", ["program", "seconds"], rows)
