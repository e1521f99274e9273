"""Every option, declared once for the command line and for TOML."""

# ruff: noqa: RUF009 - the calls that give the defaults return dataclass fields

import dataclasses
from pathlib import Path
from typing import Any

from smcjax.cli._methods import AUTO, KERNELS, METHODS, OPTIMIZERS, PROPOSALS, RESAMPLERS, SAMPLERS
from smcjax.cli._recipes import RECIPES
from smcjax.cli._series_recipes import FAMILIES, TRENDS
from smcjax.cli._transforms import TRANSFORMS

_AHEAD = ("forecast", "compare")
_FITS = ("fit", *_AHEAD)
_ALL = ("filter", "smooth", "sample", *_FITS)


@dataclasses.dataclass(frozen=True)
class Option:
    """`kind` is the value's type. A list is a repeated option, and a dict a repeated NAME=VALUE."""

    kind: type
    help: str
    panel: str
    metavar: str | None = None
    commands: tuple[str, ...] = _ALL
    choices: tuple[str, ...] = ()
    minimum: int | None = None
    maximum: int = 2**32 - 1


def _option(default: Any, kind: type, panel: str, help: str, **details: Any) -> Any:
    metadata = {"option": Option(kind, help, panel, **details)}
    if kind in (list, dict):
        return dataclasses.field(default_factory=lambda: default, metadata=metadata)
    return dataclasses.field(default=default, metadata=metadata)


def _choice(default: str | None, panel: str, help: str, choices: Any, **details: Any) -> Any:
    return _option(default, str, panel, help, metavar="NAME", choices=tuple(choices), **details)


def _count(default: int | None, panel: str, help: str, minimum: int = 1, **details: Any) -> Any:
    return _option(default, int, panel, help, metavar="N", minimum=minimum, **details)


_DATA, _MODEL, _METHOD, _RUN, _FILE = "Data", "Model", "Method", "Run", "Reading the file"
_SAMPLE: dict[str, Any] = {"commands": ("sample",)}
_MOST_ITERATIONS = 10**8


@dataclasses.dataclass(frozen=True)
class Settings:
    """None means that the data, the model or the method decides."""

    data: Path | None = _option(
        None, Path, _DATA, "A table: text, .xlsx, Parquet or .npy, compressed or not; - is standard input."
    )
    columns: list[str] = _option(
        [], list, _DATA, "The observed columns: names, numbers from 1, or FIRST:LAST.", metavar="A,B"
    )
    time: str | None = _option(
        None, str, _DATA, "The column or columns of times, or none. By default found.", metavar="COLUMN"
    )
    series: list[str] = _option(
        [], list, _DATA, "Which series of a long or wide table to take, or all. Repeat it.", metavar="NAME"
    )
    by: list[str] = _option(
        [], list, _DATA, "The columns that name each row's series, or none. By default found.", metavar="A,B"
    )
    inputs: list[str] = _option(
        [],
        list,
        _DATA,
        "Columns for the model's u. With NAME=, repeated, u is a dict. gap is the time since the last row.",
        metavar="[NAME=]A,B",
    )
    gap_unit: str | None = _choice(
        None,
        _DATA,
        "Of the input gap. By default days for dates; a step is the usual gap.",
        ("days", "steps"),
    )
    fill_gaps: bool | None = _option(None, bool, _DATA, "Add a missing row for each time that is left out.")
    transform: str | None = _choice(
        None, _DATA, "What the model describes, in place of the values.", TRANSFORMS
    )
    center: bool = _option(False, bool, _DATA, "Subtract each observed column's mean, after any transform.")
    separately: bool = _option(False, bool, _DATA, "Take each series of the table on its own.")
    together: bool = _option(
        False,
        bool,
        _DATA,
        "Fit one set of parameters to all the series.",
        commands=("fit", "sample", "forecast"),
    )
    positions: Path | None = _option(None, Path, _DATA, "A table of the sensors' positions, for a field.")
    coordinates: list[str] = _option([], list, _DATA, "The two columns of that table to use.", metavar="X,Y")

    model: str | None = _option(
        None, str, _MODEL, f"{', '.join(RECIPES)}; or your own FILE.py:Class.", metavar="NAME"
    )
    trend: str | None = _choice(None, _MODEL, "Of structural and counts.", TRENDS)
    season: list[str] = _option(
        [], list, _MODEL, "Each season's length in rows, or none. By default from the dates.", metavar="N,M"
    )
    cycle: float | None = _option(None, float, _MODEL, "Add a cycle of about this many rows.", metavar="X")
    autoregressive: int | None = _count(None, _MODEL, "Add an autoregression of this order.", 0, maximum=50)
    family: str | None = _choice(None, _MODEL, "The law of the observations.", FAMILIES)
    order: list[str] = _option([], list, _MODEL, "Of arima: p,d,q or p,d,q,P,D,Q.", metavar="P,D,Q")
    candidate: list[str] = _option(
        [],
        list,
        _MODEL,
        "A model and its own options, such as 'arima --order 1,1,0'. Repeat it.",
        metavar="TEXT",
        commands=("compare",),
    )
    set: dict[str, Any] = _option(
        {}, dict, _MODEL, "A field's value, such as scale=0.2 or mean=[0,1]. Repeat it.", metavar="NAME=VALUE"
    )
    load: Path | None = _option(None, Path, _MODEL, "Take the fields' values from the model.smcjax of a fit.")
    frozen: list[str] | None = _option(
        None, list, _MODEL, "Parameters to hold fixed, or none.", metavar="A,B", commands=("sample", *_FITS)
    )
    prior: dict[str, Any] = _option(
        {}, dict, _MODEL, "A prior, such as 'scale=gamma(2, 10)'. Repeat it.", metavar="NAME=LAW", **_SAMPLE
    )

    method: str | None = _choice(None, _METHOD, "By default it chooses itself.", (AUTO, *METHODS))
    num_particles: int | None = _count(None, _METHOD, "Particles, members or samples: 1000, or 200 for mcmc.")
    proposal: str | None = _choice(None, _METHOD, "How new particles are drawn.", PROPOSALS)
    sampled: int | None = _count(None, _METHOD, "Directions that a mode proposal leaves to the prior.", 0)
    kernel: str | None = _choice(None, _METHOD, "The kernel of mcmc, or a move after resampling.", KERNELS)
    resampler: str | None = _choice(None, _METHOD, "By default systematic.", RESAMPLERS)
    threshold: float | None = _option(
        None, float, _METHOD, "Resample below this ESS fraction; by default 0.5.", metavar="X"
    )
    block_size: int | None = _count(None, _METHOD, "Consecutive entries in a block; by default 4.")
    lag: int | None = _count(None, _METHOD, "Look only this many steps ahead.", 0, commands=("smooth",))
    optimizer: str | None = _choice(None, _METHOD, "In place of Newton steps.", OPTIMIZERS, commands=_FITS)
    max_iterations: int | None = _count(
        None, _METHOD, "Stop the fit after this many.", commands=_FITS, maximum=10**7
    )
    online: bool = _option(False, bool, _METHOD, "Fit in one pass, step by step.", commands=("fit",))
    window: int | None = _count(
        None, _METHOD, "Online, remember about this many steps, to follow change.", 10, commands=("fit",)
    )
    sampler: str | None = _choice(None, _METHOD, "How the chains move.", SAMPLERS, **_SAMPLE)
    num_draws: int = _count(
        1000, _METHOD, "Draws to keep from each chain.", 4, maximum=_MOST_ITERATIONS, **_SAMPLE
    )
    num_warmup: int = _count(
        1000, _METHOD, "Iterations of each chain before those.", 0, maximum=_MOST_ITERATIONS, **_SAMPLE
    )
    num_chains: int = _count(4, _METHOD, "Chains, run side by side.", maximum=10**5, **_SAMPLE)

    out: Path | None = _option(None, Path, _RUN, "The folder for the results; by default smcjax-COMMAND.")
    seed: int = _count(0, _RUN, "The seed of all random numbers.", 0)
    horizon: int | None = _count(
        None, _RUN, "Rows to look ahead; by default two seasons, or 10.", commands=_AHEAD, maximum=10**5
    )
    holdout: int | None = _count(
        None, _RUN, "The last rows, on which forecasts are scored; by default a fifth.", commands=("compare",)
    )
    check: bool | None = _option(
        None,
        bool,
        _RUN,
        "Test and draw the residuals; by default after a fit.",
        commands=("filter", "fit", "forecast"),
    )
    level: float = _option(
        0.9, float, _RUN, "The probability of each band.", metavar="X", commands=("filter", "smooth", *_FITS)
    )
    precision: str = _choice("float64", _RUN, "The type of the arithmetic.", ("float64", "float32"))
    checkpoint: Path | None = _option(
        None,
        Path,
        _RUN,
        "Keep progress in this file, and go on from it.",
        commands=("filter", "fit", "sample"),
    )
    cache: bool = _option(True, bool, _RUN, "Reuse compiled code between runs.")

    separator: str | None = _option(
        None, str, _FILE, "comma, semicolon, tab, space, bar or none.", metavar="NAME"
    )
    decimal: str | None = _option(None, str, _FILE, "The decimal mark: '.' or ','.", metavar="MARK")
    encoding: str | None = _option(None, str, _FILE, "A code page, such as cp1251.", metavar="NAME")
    header: int | None = _count(None, _FILE, "The header's row, or 0 if there is none.", 0)
    sheet: str | None = _option(None, str, _FILE, "The sheet of a workbook.", metavar="NAME")
    date_format: str | None = _option(None, str, _FILE, "Such as %d/%m/%Y.", metavar="FORMAT")
    missing: list[str] = _option(
        [], list, _FILE, "Another mark of a missing value. Repeat it.", metavar="MARK"
    )
    blank_rows: str | None = _choice(None, _FILE, "What an empty row means.", ("skip", "missing"))

    def of(self, command: str) -> dict[str, Any]:
        """The options of one command that have a value."""
        values = {name: getattr(self, name) for name, option in OPTIONS.items() if command in option.commands}
        return {name: value for name, value in values.items() if value not in (None, [], {})}


OPTIONS: dict[str, Option] = {field.name: field.metadata["option"] for field in dataclasses.fields(Settings)}
