"""The commands, with their options made from the settings."""

import inspect
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import jax
import typer

import smcjax as sj
from smcjax._storage._cache import compilation_caching
from smcjax.cli._config import ALIASES, gather
from smcjax.cli._console import collecting_notes, flag, say
from smcjax.cli._demo import demo_settings, run_demo
from smcjax.cli._errors import describe
from smcjax.cli._estimate import Report, run_filter, run_smooth
from smcjax.cli._fit import run_fit
from smcjax.cli._job import Job
from smcjax.cli._output import write_files
from smcjax.cli._sample import run_sample
from smcjax.cli._settings import OPTIONS, Settings

_COMMANDS: dict[str, tuple[Callable[[Job], Report], str]] = {
    "filter": (run_filter, "Estimate the state at each time from the observations up to then."),
    "smooth": (run_smooth, "Estimate the state at each time from all the observations."),
    "fit": (run_fit, "Find the parameters of greatest likelihood, with their standard errors."),
    "sample": (run_sample, "Draw the parameters from their posterior."),
}
_TRACEBACK = typer.Option(False, "--traceback", help="Show where an error arose.", rich_help_panel="Run")


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command with these arguments, by default those of the process, and return its exit status."""
    app = typer.Typer(
        help="Filter, smooth and fit state-space models on a table of data. Try: smcjax demo",
        no_args_is_help=True,
        add_completion=False,
        pretty_exceptions_enable=False,
        context_settings={"help_option_names": ["-h", "--help"]},
    )
    app.callback()(_top)
    app.command("demo")(_demo)
    for name, (_, summary) in _COMMANDS.items():
        app.command(name, help=summary)(_command(name))
    try:
        app(None if arguments is None else list(arguments), prog_name="smcjax")
    except SystemExit as ending:
        return int(ending.code or 0)
    return 0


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
        _execute(name, _COMMANDS[name][0], lambda: gather(name, config, flags), traceback)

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
    try:
        with collecting_notes() as notes:
            settings = configure()
            with jax.enable_x64(settings.precision == "float64"), compilation_caching(settings.cache):
                job = Job.prepare(name, settings)
                summary, files = run(job)
                files["summary.json"] = summary | {"files": list(files), "notes": notes}
                write_files(job.out, files, [settings.data, settings.positions, settings.checkpoint])
    except KeyboardInterrupt:
        say("Interrupted. No results were written.", error=True)
        raise typer.Exit(130) from None
    except Exception as error:
        if traceback:
            raise
        say(f"Error: {describe(error)}", error=True)
        raise typer.Exit(1) from None
    say(f"Wrote {', '.join(files)} in {job.out}")
    say(f"The picture is {job.out / min(name for name in files if name.endswith('.png'))}")
