"""The command line: one module a command, and no mathematics."""

import os
import sys
import threading
import warnings
from collections.abc import Sequence
from importlib import import_module
from typing import Annotated

import typer

from .. import __version__
from ..errors import InputError
from .terminal import INTERRUPTED, note, say

# Each command's module, which has a function `command`.
_COMMANDS = {
    "list": "listing",
    "show": "show",
    "simulate": "simulate",
    "solve": "solve",
    "replan": "replan",
    "analyze": "analyze",
    "compare": "compare",
    "sweep": "sweep",
    "read": "read",
    "fit": "fit",
    "derive": "derive",
    "tradeoff": "tradeoff",
    "report": "report",
}


def _version(asked: bool) -> None:
    if asked:
        say(f"jaxflu {__version__}")
        raise typer.Exit


def _root(
    version: Annotated[
        bool, typer.Option("--version", callback=_version, is_eager=True, help="Show the version.")
    ] = False,
) -> None:
    """Optimal control of epidemic models. Exit status: 0 done, 2 bad input, 3 not converged."""


def _show_warning(message: Warning | str, *_: object, **__: object) -> None:
    note(f"warning: {message}")


def main(arguments: Sequence[str] | None = None) -> None:
    words = list(sys.argv[1:] if arguments is None else arguments)
    app = typer.Typer(
        add_completion=False,
        no_args_is_help=True,
        pretty_exceptions_enable=False,
        rich_markup_mode=None,
    )
    app.callback()(_root)
    # Only the command that was asked for is imported.
    for name in words[:1] if words and words[0] in _COMMANDS else _COMMANDS:
        app.command(name)(import_module(f".{_COMMANDS[name]}", __name__).command)
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="backslashreplace")
    with warnings.catch_warnings():
        warnings.showwarning = _show_warning
        try:
            app(words, prog_name="jaxflu")
        except InputError as error:
            note(f"error: {error}")
            sys.exit(2)
        except SystemExit as ended:
            if ended.code == INTERRUPTED and arguments is None and threading.active_count() > 1:
                # Python would wait for threads inside the compiler, which cannot be stopped.
                sys.stdout.flush()
                sys.stderr.flush()
                os._exit(INTERRUPTED)
            raise
