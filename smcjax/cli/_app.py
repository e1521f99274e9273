"""The commands, with their options made from the settings."""

import dataclasses
import inspect
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import jax
import typer

import smcjax as sj
from smcjax._storage._cache import compilation_caching
from smcjax.cli._compare import run_compare
from smcjax.cli._config import ALIASES, as_choice, gather
from smcjax.cli._console import collecting_notes, flag, say
from smcjax.cli._data import Data, load_data
from smcjax.cli._demo import demo_settings, run_demo
from smcjax.cli._errors import describe
from smcjax.cli._estimate import run_filter, run_smooth
from smcjax.cli._fit import run_fit
from smcjax.cli._forecast import default_model, run_forecast
from smcjax.cli._job import Job, Report
from smcjax.cli._models import find_recipe
from smcjax.cli._output import check_destination, write_files
from smcjax.cli._panel import run_separately, run_together
from smcjax.cli._recipes import RECIPES
from smcjax.cli._sample import run_sample
from smcjax.cli._settings import OPTIONS, Settings
from smcjax.learning._host_terms import few_fits


class _Command(NamedTuple):
    run: Callable[[Job], Report]
    summary: str
    examples: tuple[str, ...]  # of its arguments


_COMMANDS = {
    "forecast": _Command(
        run_forecast,
        "Fit a model, check it, and forecast with intervals.",
        (
            "sales.csv",
            "sales.csv --horizon 36 --transform log --trend damped",
            "cases.csv --model counts --series Spain",
        ),
    ),
    "compare": _Command(
        run_compare,
        "Rank models by AIC, and by the errors of their forecasts.",
        ("sales.csv", "sales.csv --candidate structural --candidate 'arima --order 1,1,0'"),
    ),
    "fit": _Command(
        run_fit,
        "Find the parameters of greatest likelihood, with their standard errors.",
        (
            "prices.csv --model stochastic-volatility --transform log-return",
            "outbreak.csv --model sir --set population=763",
            "cases.csv --model counts --together",
        ),
    ),
    "sample": _Command(
        run_sample,
        "Draw the parameters from their posterior.",
        ("sales.csv --model local-level --prior 'state_variance=exponential(0.01)'",),
    ),
    "filter": _Command(
        run_filter,
        "Estimate the state at each time from the observations up to then.",
        ("sales.csv --model local-level --set state_variance=40 --set observation_variance=900",),
    ),
    "smooth": _Command(
        run_smooth,
        "Estimate the state at each time from all the observations.",
        ("sales.csv --model structural --season 12",),
    ),
}
_MOST_LISTED = 12
_TRACEBACK = typer.Option(False, "--traceback", help="Show where an error arose.", rich_help_panel="Run")


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command with these arguments, by default those of the process, and return its exit status."""
    app = typer.Typer(
        help="Forecast, fit, filter and smooth a table of data with state-space models.",
        epilog=_examples(
            ["demo", *(f"{name} {own.examples[0]}" for name, own in list(_COMMANDS.items())[:3])]
        ),
        no_args_is_help=True,
        add_completion=False,
        pretty_exceptions_enable=False,
        context_settings={"help_option_names": ["-h", "--help"]},
    )
    app.callback()(_top)
    app.command("demo")(_demo)
    for name, (_, summary, examples) in _COMMANDS.items():
        text = f"{summary}\n\n{_examples([f'{name} {arguments}' for arguments in examples])}"
        app.command(name, help=text, short_help=summary)(_command(name))
    try:
        app(None if arguments is None else list(arguments), prog_name="smcjax")
    except SystemExit as ending:
        return int(ending.code or 0)
    return 0


def _examples(lines: list[str]) -> str:
    return "\n\n".join(["Examples:", *(f"smcjax {line}" for line in lines)])


def _show_version(asked: bool) -> None:
    if asked:
        say(f"smcjax {sj.__version__}")
        raise typer.Exit


def _top(
    version: bool = typer.Option(
        False, "--version", callback=_show_version, is_eager=True, help="Print it and exit."
    ),
) -> None:
    """Holds the option that comes before any command."""


def _demo(
    out: Path | None = typer.Option(None, help="The folder for the results; by default smcjax-demo."),
    seed: int = typer.Option(0, min=0, max=2**32 - 1, metavar="N", help=OPTIONS["seed"].help),
    cache: bool = typer.Option(True, help=OPTIONS["cache"].help),
    traceback: bool = _TRACEBACK,
) -> None:
    """Fit a model to the bundled Nile series through a particle filter, and draw the result."""
    _execute("fit", run_demo, lambda: demo_settings(out, seed, cache), traceback)


def _command(name: str) -> Callable[..., None]:
    """A function whose signature has a parameter for each of the command's options."""

    def command(config: Path | None, traceback: bool, **flags: Any) -> None:
        _execute(name, _COMMANDS[name].run, lambda: gather(name, config, flags), traceback)

    config = typer.Option(
        None, help="A TOML file of these options, which flags override.", rich_help_panel="Run"
    )
    declared = {option: _declare(option) for option in OPTIONS if name in OPTIONS[option].commands}
    declared |= {"config": (Path | None, config), "traceback": (bool, _TRACEBACK)}
    command.__annotations__ = {option: kind for option, (kind, _) in declared.items()}
    command.__signature__ = inspect.Signature(  # type: ignore[attr-defined]
        [
            inspect.Parameter(option, inspect.Parameter.KEYWORD_ONLY, default=default, annotation=kind)
            for option, (kind, default) in declared.items()
        ]
    )
    return command


def _declare(name: str) -> tuple[Any, Any]:
    """The type and the declaration of an option. Its default is None, so that a config can fill it."""
    option, default = OPTIONS[name], getattr(Settings(), name)
    kind: Any = list[str] if option.kind in (list, dict) else option.kind
    if name == "data":
        return kind | None, typer.Argument(None, help=option.help, show_default=False)
    spellings = [flag(name), *([flag(ALIASES[name])] if name in ALIASES else [])]
    if kind is bool:
        spellings = [f"{flag(name)}/{flag(f'no_{name}')}"]
    text = option.help + (f" One of: {', '.join(option.choices)}." if option.choices else "")
    if default not in (None, [], {}) and kind is not bool:
        text += f" By default {default}."
    return kind | None, typer.Option(
        None, *spellings, help=text, metavar=option.metavar, show_default=False, rich_help_panel=option.panel
    )


def _execute(
    name: str, run: Callable[[Job], Report], configure: Callable[[], Settings], traceback: bool
) -> None:
    settings = None
    try:
        with collecting_notes() as notes:
            settings = configure()
            out = settings.out or Path(f"smcjax-{name}")
            check_destination(out)
            is_double = settings.precision == "float64"
            with jax.enable_x64(is_double), compilation_caching(settings.cache), few_fits():
                summary, files = _analyse(name, run, dataclasses.replace(settings, out=out))
                files["summary.json"] = summary | {"files": list(files), "notes": notes}
                write_files(
                    out, files, [settings.data, settings.positions, settings.checkpoint], settings.load
                )
    except KeyboardInterrupt:
        say("Interrupted. No results were written.", error=True)
        raise typer.Exit(130) from None
    except Exception as error:
        if traceback:
            raise
        say(f"Error: {describe(error, settings)}", error=True)
        raise typer.Exit(1) from None
    say(f"Wrote {', '.join(files) if len(files) <= _MOST_LISTED else f'{len(files)} files'} in {out}")
    say(f"The picture is {out / min(name for name in files if name.endswith('.png'))}")


def _analyse(name: str, run: Callable[[Job], Report], settings: Settings) -> Report:
    """Read the table, and run the command on it or on each of its series."""
    if settings.separately and settings.together:
        raise ValueError("`separately` and `together` exclude each other. Keep one.")
    looks_ahead = name in OPTIONS["horizon"].commands
    recipe = None if looks_ahead and settings.model is None else find_recipe(settings.model)
    is_split = settings.separately or settings.together
    is_univariate = recipe is None or recipe.is_univariate
    data = load_data(
        settings,
        gap_input=recipe and recipe.gap_input,
        several=is_split or (looks_ahead and is_univariate),
        needs_calendar=is_univariate,
    )

    def prepare(settings: Settings, data: Data) -> Job:
        model = settings.model or default_model(data, settings)
        named = dataclasses.replace(settings, model=as_choice(model) if is_univariate else model)
        return Job.prepare(name, named, data, recipe or RECIPES[model])

    if settings.together:
        return run_together(prepare, settings, data)
    if settings.separately or (is_univariate and data.frame.shape[1] > 1):
        return run_separately(run, prepare, settings, data)
    return run(prepare(settings, data))
