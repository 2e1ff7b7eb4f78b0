"""The error for data that cannot be read, worded for Python or for the shell."""

import shlex
from collections.abc import Callable, Sequence
from typing import NamedTuple


class Remedy(NamedTuple):
    """A value of an option that would settle a problem, and what it would do."""

    option: str
    value: str | int | bool
    effect: str = ""


class DataError(ValueError):
    """A file is unreadable or ambiguous.

    `str(error)` is one line that names the place and any keyword that settles it, as in `date_order='dmy'`.
    `error.shell_message` is the same line with flags, as in `--date-order dmy`.
    """

    def __init__(self, problem: str, *remedies: Remedy) -> None:
        super().__init__(problem, *remedies)

    def __str__(self) -> str:
        return self._word(lambda remedy: f"{remedy.option}={remedy.value!r}")

    @property
    def shell_message(self) -> str:
        """The message, with command-line flags in place of keywords."""
        return self._word(_flag)

    def _word(self, spell: Callable[[Remedy], str]) -> str:
        problem, *remedies = self.args
        advice = " or ".join(f"{spell(remedy)} {remedy.effect}".strip() for remedy in remedies)
        message = f"{problem}; pass {advice}" if advice else problem
        return "".join(char if char.isprintable() else " " for char in message)


def _flag(remedy: Remedy) -> str:
    name, value = remedy.option.replace("_", "-"), str(remedy.value)
    if isinstance(remedy.value, bool):
        return f"--{name}" if remedy.value else f"--no-{name}"
    return f"--{name}{'=' if value.startswith('-') else ' '}{shlex.quote(value)}"


def quote(text: str) -> str:
    """Text from a file, cut short enough for a message."""
    return repr(text if len(text) <= 40 else text[:37] + "...")


def listing(names: Sequence[str], most: int = 15) -> str:
    shown = ", ".join(map(quote, names[:most]))
    return shown if len(names) <= most else f"{shown} and {len(names) - most} more"
