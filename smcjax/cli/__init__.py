"""The `smcjax` command."""

from smcjax.cli._app import main

__all__ = ["main"]
