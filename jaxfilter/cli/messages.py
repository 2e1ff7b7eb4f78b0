"""The library's sentences, reworded for the shell."""

import contextlib
import re
import sys
import traceback
from collections.abc import Iterator
from typing import Any

USER_MODULE = "_jaxfilter_user_"
_FLAGS = {
    r"pass inputs= of shape \(T, (\d+)\)": r"name \1 of the columns with --input",
    r"as inputs, of shape \(T, (\d+)\)": r"as inputs: name \1 of the columns with --input",
    r"as inputs, a row for each observation": "as inputs: name their columns with --input",
    r"y, inputs = \w+\.lagged\(series\)": "give --lags, or --input for a simulation",
    r"Pass start=dist\.Diffuse\(\)": "Give it start=diffuse()",
    r"\binputs=(?=[ .])": "--input",
    r"\bnum_particles\b(?!=)": "--particles",
    r"Raise num_points": "Raise num_points, as in --filter 'grid(512)'",
    r"written by jf\.save": "written by --save or jf.save",
    r"Pass that: jf\.load\(path, classes=\[(\w+)\]\)": r"Name its file too: --model file.py:\1",
    r" Use jax\.vmap to run several series\.": "",
    r"y has shape \(\d+,\), but": "There is one --column, but",
    r"y has shape \(\d+, (\d+)\), but": r"There are \1 columns, but",
    r"(needs|:) (shape )?\(T, (\d+)\)(, with time first)?": r"\1 \3, each named by a --column",
    r"needs shape \(T,\), with time first": "takes one",
    r"such as jf\.errors\.Laplace\(\)": "from `jaxfilter models`, such as laplace",
    r"inputs\['([^']*)'\] is": r"the input \1 is",
    r"Use NaN for a missing value": "Leave a missing value empty",
    r"the name of an input\. If it changes.*": "the name of an --input column.",
    r"Put NaN at absent dates.*?\(\)\. (?=For)": "Add rows at absent dates, or count rows: --gaps ignore. ",
    r"Say when to forecast with times=": "Say when to forecast with --at",
    r"Give a horizon in place of times": "Give --horizon in place of --at",
    r"; or, for separate measurements at one time.*": ".",
    r"pass keep_beliefs=False, or ": "",
    r"\b(horizon|length) (?=\([\d,]+\))": r"--\1 ",
    r"sampler='(\w+)'": r"--sampler \1",
    r"Leave out sampler": "Leave out --sampler",
    r"Leave out method": "Leave out --filter",
    r"\bnum_(warmup|samples|chains)\b": r"--\1",
    r"Give each parameter a prior, or list it in fixed": "Give each parameter a --prior, or --fix it",
    r"\bnum_(samples|warmup|chains|replications)\b(?!=)": r"--\1",
    r"Raise memory": "Raise --memory",
    r"Allow more steps": "Raise --max-steps",
}


def say(text: str) -> None:
    """Print one line on standard error."""
    printable = "".join(char if char.isprintable() else " " for char in text)
    print(" ".join(printable.split()), file=sys.stderr, flush=True)


def warn(text: str, index: Any = None) -> None:
    say(f"Warning: {for_shell(text, index)}")


def for_shell(text: str, index: Any = None) -> str:
    """A sentence with flags in place of keywords and, given the data's index, dates in place of positions."""
    for keyword, flag in _FLAGS.items():
        text = re.sub(keyword, flag, text)
    return text if index is None else _dated(text, index)


def _dated(text: str, index: Any) -> str:
    def label(found: re.Match[str]) -> str:
        return time_name(index[int(found[1])]) if int(found[1]) < len(index) else found[0]

    return re.sub(r"\bindex (\d+)", label, text)


def time_name(label: Any) -> str:
    """A date, or the number of an undated row."""
    if isinstance(label, float):
        return f"time {label:.15g}"
    return str(label).removesuffix(" 00:00:00") if hasattr(label, "year") else f"row {label}"


@contextlib.contextmanager
def dating(index: Any) -> Iterator[None]:
    """Within this context, an error that names a position names its date instead."""
    try:
        yield
    except ValueError as error:
        if len(error.args) == 1 and isinstance(error.args[0], str):
            error.args = (_dated(error.args[0], index),)
        raise


def gist(error: BaseException) -> str:
    """The first line of an error's message. Those of JAX run to pages."""
    line = next(iter(str(error).strip().splitlines()), type(error).__name__)
    return line if len(line) <= 600 else f"{line[:600]}..."


def in_user_code(error: BaseException) -> str | None:
    """The place and the cause, if an error arose in a model file."""
    for frame, line in reversed(list(traceback.walk_tb(error.__traceback__))):
        if frame.f_globals.get("__name__", "").startswith(USER_MODULE):
            return f"{frame.f_code.co_filename}, line {line}: {type(error).__name__}: {gist(error)}"
    return None
