"""The entry point: the one place where an error becomes a line of text and an exit code."""

import errno
import functools
import gc
import os
import sys
import traceback
import warnings
from typing import Any

import typer

from jaxfilter.cli import messages
from jaxfilter.cli.commands import app

_FAULT, _MISTAKE, _INTERRUPTED, _PIPE_CLOSED = 1, 2, 130, 141


def main() -> None:
    """Run the command line. A mistake gives one line on standard error and exit code 2."""
    # Imports and tracing make many objects that live on, and the collector would walk them again and again.
    gc.set_threshold(200_000, 20, 100)
    _prepare_streams()
    with warnings.catch_warnings():
        warnings.showwarning = functools.partial(_show_warning, set())
        sys.exit(_run())


def _prepare_streams() -> None:
    """Redirected output is what `--output` would write: UTF-8 with plain line ends, whatever the locale.

    `PYTHONIOENCODING` overrides that.
    """
    for name in ("stdout", "stderr"):
        if getattr(sys, name) is None:  # There is no console, or the shell has closed the stream.
            setattr(sys, name, open(os.devnull, "w", encoding="utf-8"))  # noqa: SIM115
    if hasattr(sys.stdout, "reconfigure"):
        own = sys.stdout.isatty() or os.environ.get("PYTHONIOENCODING")
        sys.stdout.reconfigure(
            errors="backslashreplace", **({} if own else {"encoding": "utf-8", "newline": "\n"})
        )


def _run() -> int:
    try:
        code = app(prog_name="jaxfilter", standalone_mode=False)
        sys.stdout.flush()
        return code or 0
    except (KeyboardInterrupt, typer.Abort):
        return _INTERRUPTED
    except Exception as error:
        if _is_closed_pipe(error):
            # The reader has what it wanted. Python would complain again when it flushes at exit.
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
            return _PIPE_CLOSED
        if os.environ.get("JAXFILTER_DEBUG"):
            traceback.print_exc()
        text, code = _explain(error)
        messages.say(f"Error: {text}")
        return code


def _is_closed_pipe(error: Exception) -> bool:
    """Windows reports it as an invalid argument. A file's error of that kind has a name or our own words."""
    if sys.platform == "win32" and isinstance(error, OSError) and error.errno == errno.EINVAL:
        return error.filename is None and error.strerror is not None
    return isinstance(error, BrokenPipeError)


def _explain(error: Exception) -> tuple[str, int]:
    from jaxfilter.data import DataError

    if hasattr(error, "format_message"):  # Typer's own, whose class differs between its releases
        command = getattr(getattr(error, "ctx", None), "command_path", "jaxfilter")
        text = error.format_message()
        return f"{text}{'' if text.endswith(('.', '?', ')')) else '.'} See `{command} --help`.", _MISTAKE
    if isinstance(error, DataError):
        return error.shell_message, _MISTAKE
    if (fault := messages.in_user_code(error)) is not None:
        return fault, _MISTAKE
    if isinstance(error, MemoryError) or "RESOURCE_EXHAUSTED" in str(error):
        return "There is not enough memory. Use fewer particles or a shorter series.", _MISTAKE
    if isinstance(error, ValueError | TypeError | OSError | NotImplementedError):
        return messages.for_shell(messages.gist(error)), _MISTAKE
    return f"{type(error).__name__}: {messages.gist(error)} (JAXFILTER_DEBUG=1 shows where.)", _FAULT


def _show_warning(shown: set[str], message: Warning | str, *_: Any, **__: Any) -> None:
    """A command may run several verbs on the same data, but says each thing once."""
    if str(message) not in shown:
        shown.add(str(message))
        messages.warn(str(message))
