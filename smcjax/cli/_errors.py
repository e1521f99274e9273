"""An exception as one message, with no traceback."""

import traceback

from smcjax.cli._console import as_options, flag
from smcjax.cli._models import MODULE_PREFIX
from smcjax.cli._settings import Settings


def describe(error: Exception, settings: Settings | None = None) -> str:
    """What went wrong, and where if it was in the user's model."""
    if isinstance(error, SyntaxError):
        return f"{error.filename}, line {error.lineno}: {error.msg}."
    if isinstance(error, MemoryError) or "RESOURCE_EXHAUSTED" in str(error):
        detail = as_options(str(error).partition("\n")[0])
        return f"There is not enough memory. {detail.strip()}{_name_sizes(settings)}"
    place = _place_in_model(error)
    if isinstance(error, OSError) and error.filename is not None:
        remedy = "Check the path." if isinstance(error, FileNotFoundError) else "Check that you may use it."
        return f"{place}{error.filename2 or error.filename}: {error.strerror}. {remedy}"
    # JAX follows its first paragraph with advice on its own internals.
    message = as_options(str(error).strip().partition("\n\n")[0])
    if type(error) in (ValueError, TypeError) or type(error).__module__.startswith("smcjax."):
        return place + message
    return f"{place}{type(error).__name__}: {message} (--traceback shows where.)"


def _name_sizes(settings: Settings | None) -> str:
    """The options of this run that take memory, if any were given."""
    sizes = ("num_particles", "num_draws", "num_chains", "lag", "horizon", "max_iterations")
    given = [name for name in sizes if settings and getattr(settings, name) != getattr(Settings(), name)]
    listed = " or ".join(f"{flag(name)} ({getattr(settings, name):,})" for name in given)
    return f" Lower {listed}." if given else ""


def _place_in_model(error: BaseException | None) -> str:
    """The innermost line of the user's file, in this exception or its causes."""
    while error is not None:
        for frame, line in reversed(list(traceback.walk_tb(error.__traceback__))):
            if (
                frame.f_globals.get("__name__", "").startswith(MODULE_PREFIX)
                and "<" not in frame.f_code.co_filename
            ):
                return f"{frame.f_code.co_filename}, line {line}: "
        error = error.__cause__
    return ""
