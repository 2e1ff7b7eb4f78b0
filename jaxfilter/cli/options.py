"""The arguments and flags that commands share, in groups."""

import dataclasses
import functools
import inspect
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any, Literal

from typer import Argument, BadParameter, Option

from jaxfilter.support.checks import require_level


def _check_level(level: float) -> float:
    try:
        require_level(level, "it")
    except ValueError as error:
        raise BadParameter(str(error)) from None
    return level


def _check_seed(seed: int) -> int:
    if not 0 <= seed < 2**63:
        raise BadParameter(f"{seed} is not between 0 and 2**63 - 1.")
    return seed


_MODEL = "A name from `jaxfilter models`, perhaps with arguments, or your own as file.py:Class."
_FILTER = "Such as kalman, grid or continuous. Default: the best for the model."
_ASSIGNMENT = "NAME=VALUE"

File = Annotated[
    str, Argument(metavar="FILE", help="A CSV, TSV, xlsx or Parquet file, or - for standard input.")
]
InputFile = Annotated[str | None, Argument(metavar="[FILE]", help="A file that holds the --input columns.")]
ModelName = Annotated[str | None, Option("--model", "-m", metavar="MODEL", help=_MODEL)]
ModelNames = Annotated[list[str], Option("--model", "-m", metavar="MODEL", help=f"{_MODEL} Repeat it.")]
FilterName = Annotated[str | None, Option("--filter", metavar="FILTER", help=_FILTER)]
FilterNames = Annotated[list[str] | None, Option("--filter", metavar="FILTER", help=f"{_FILTER} Repeatable.")]
Particles = Annotated[
    int | None, Option(metavar="N", help="The number of particles. Alone, it selects a particle filter.")
]
Seed = Annotated[int, Option(metavar="S", callback=_check_seed, help="The seed of all that is random.")]
Level = Annotated[float, Option(metavar="P", callback=_check_level, help="The coverage of intervals.")]
Load = Annotated[Path | None, Option(metavar="FILE", help="Take the model and its values from a saved fit.")]
Save = Annotated[Path | None, Option(metavar="FILE", help="Save the fit, for --load and jf.load.")]
Refit = Annotated[
    bool | None,
    Option("--fit/--no-fit", help="Whether to estimate first. Default: yes, unless --load is given."),
]
Series = Annotated[
    list[str] | None,
    Option(
        metavar="NAME", help="Report only this part of the state, by name or position from 0; repeatable."
    ),
]
Length = Annotated[
    int | None,
    Option(metavar="T", min=1, max=2_000_000, help="The length of a series. Default: that of FILE."),
]
Values = Annotated[list[str] | None, Option("--set", metavar=_ASSIGNMENT, help="A true value; repeatable.")]

Start = Annotated[list[str] | None, Option(metavar=_ASSIGNMENT, help="A starting value; repeatable.")]
Fix = Annotated[
    list[str] | None, Option(metavar=_ASSIGNMENT, help="A parameter or a setting to hold; repeatable.")
]


@dataclasses.dataclass(frozen=True)
class Reading:
    """The options of `read_series`, apart from the column."""

    date_column: Annotated[str | None, Option(metavar="C", help="The column of dates, or none.")] = None
    table: Annotated[str | None, Option(metavar="T", help="The sheet or table, by name or position.")] = None
    header: Annotated[
        bool | None, Option("--header/--no-header", help="Whether a row names the columns.")
    ] = None
    date_order: Annotated[Literal["dmy", "mdy", "ymd"] | None, Option(help="How to read 01/02/2024.")] = None
    decimal: Annotated[Literal[".", ","] | None, Option(help="The decimal mark.")] = None
    missing: Annotated[
        list[str] | None, Option(metavar="WORD", help="A further mark for missing values; repeatable.")
    ] = None
    gaps: Annotated[Literal["missing", "ignore"] | None, Option(help="What to do about absent periods.")] = (
        None
    )
    duplicates: Annotated[Literal["first", "last"] | None, Option(help="Which row of a date to keep.")] = None
    encoding: Annotated[str | None, Option(metavar="CODEC", help="The encoding, such as cp1250.")] = None
    frequency: Annotated[
        Literal["daily", "weekly", "monthly", "quarterly", "half-yearly", "yearly"] | None,
        Option(metavar="NAME", help="Which rows of a file that stacks several, such as quarterly."),
    ] = None


@dataclasses.dataclass(frozen=True)
class Inputs:
    """The columns that a model is given as `u`."""

    input_columns: Annotated[
        list[str] | None, Option("--input", metavar="C", help="A column of regressors or inputs; repeatable.")
    ] = None
    intercept: Annotated[bool, Option("--intercept", help="Put a column of ones before the inputs.")] = False
    time_column: Annotated[
        str | None, Option("--time", metavar="C", help="A column of numbers that holds the time of each row.")
    ] = None


@dataclasses.dataclass(frozen=True)
class Transforms:
    """What is done to the observations, in this order."""

    log: Annotated[bool, Option("--log", help="Take natural logarithms.")] = False
    difference: Annotated[bool, Option("--difference", help="Then take changes.")] = False
    difference_lag: Annotated[int, Option(metavar="K", min=1, help="The rows that a change spans.")] = 1
    scale: Annotated[float, Option(metavar="X", help="Then multiply, as by 100 for percent.")] = 1.0
    demean: Annotated[bool, Option("--demean", help="Then subtract the mean.")] = False


@dataclasses.dataclass(frozen=True, kw_only=True)
class Source:
    """Where the observations come from."""

    file: File
    columns: Annotated[
        list[str] | None,
        Option("--column", "-c", metavar="C", help="A name, or a position from 1. Repeat it for a vector."),
    ] = None
    first: Annotated[
        str | None,
        Option("--from", metavar="DATE", help="The first date, such as 1990, 1990Q2 or 1990-04-30."),
    ] = None
    last: Annotated[
        str | None, Option("--to", metavar="DATE", help="The last. Without dates, a row from 1.")
    ] = None
    transforms: Transforms
    inputs: Inputs
    lags: Annotated[
        int, Option(metavar="K", min=0, max=1000, help="Put the K earlier observations after the inputs.")
    ] = 0
    reading: Reading


@dataclasses.dataclass(frozen=True)
class Estimation:
    """How a model is fitted and filtered."""

    start: Start = None
    fix: Fix = None
    filter_name: FilterName = None
    particles: Particles = None
    seed: Seed = 0
    num_starts: Annotated[int, Option(metavar="N", min=1, max=1000, help="How many starts to try.")] = 1
    max_steps: Annotated[int, Option(metavar="N", min=1, help="The most evaluations from one start.")] = 500
    std_errors: Annotated[
        Literal["observed", "outer-product", "sandwich"], Option(help="The kind of standard error.")
    ] = "observed"


@dataclasses.dataclass(frozen=True)
class Sampling:
    """The priors, and how the posterior is drawn."""

    prior: Annotated[
        list[str] | None,
        Option(metavar="NAME=LAW", help="A prior, such as 'phi=beta(20, 1.5)'; repeatable."),
    ] = None
    samples: Annotated[int, Option(metavar="N", min=1, help="The draws to keep from each chain.")] = 1000
    warmup: Annotated[int, Option(metavar="N", min=0, help="The iterations that tune each chain.")] = 500
    chains: Annotated[int, Option(metavar="N", min=1, help="The number of chains.")] = 4
    sampler: Annotated[
        Literal["importance", "nuts", "metropolis"] | None, Option(help="Default: the best that works.")
    ] = None
    progress: Annotated[
        bool | None, Option("--progress/--no-progress", help="Show a progress bar. Default: in a terminal.")
    ] = None


@dataclasses.dataclass(frozen=True)
class Plan:
    """What a study runs, and on what."""

    replications: Annotated[int, Option(metavar="R", min=2, help="The number of series in each cell.")] = 100
    grid: Annotated[
        list[str] | None, Option(metavar="NAME=A,B,...", help="Several true values to try; repeatable.")
    ] = None
    fix: Annotated[
        list[str] | None, Option(metavar="NAME", help="A parameter to hold at its true value; repeatable.")
    ] = None
    filter_names: FilterNames = None
    particles: Particles = None
    seed: Seed = 0
    level: Level = 0.95
    raw: Annotated[bool, Option("--raw", help="Report every replication instead of a summary.")] = False
    checkpoint: Annotated[
        Path | None, Option(metavar="FOLDER", help="Keep finished work here, and resume from it.")
    ] = None
    memory: Annotated[str | None, Option(metavar="SIZE", help="The memory to work within, such as 2GB.")] = (
        None
    )
    devices: Annotated[
        int | None, Option(metavar="N", min=1, max=1024, help="How many cores or GPUs to use. Default: all.")
    ] = None


@dataclasses.dataclass(frozen=True)
class Output:
    """Where the results go."""

    output: Annotated[
        Path | None,
        Option(
            "--output", "-o", metavar="FILE", help="Write the table as .csv, .tsv, .xlsx, .parquet or .json."
        ),
    ] = None
    as_json: Annotated[bool, Option("--json", help="Print one JSON object instead of a table.")] = False
    plot: Annotated[Path | None, Option(metavar="FILE", help="Save a plot as .png, .pdf or .svg.")] = None


def with_groups(command: Callable[..., None]) -> Callable[..., None]:
    """The command with a flag for each field of the groups among its arguments."""

    @functools.wraps(command)
    def flat(**given: Any) -> None:
        _call(command, given)

    flags = _flags(command)
    flat.__signature__ = inspect.Signature(flags)  # type: ignore[attr-defined]
    flat.__annotations__ = {flag.name: flag.annotation for flag in flags}
    del flat.__wrapped__
    return flat


def _is_group(argument: inspect.Parameter) -> bool:
    return isinstance(argument.annotation, type) and dataclasses.is_dataclass(argument.annotation)


def _flags(function: Callable[..., Any]) -> list[inspect.Parameter]:
    flags = []
    for argument in inspect.signature(function).parameters.values():
        flags += (
            _flags(argument.annotation)
            if _is_group(argument)
            else [argument.replace(kind=argument.KEYWORD_ONLY)]
        )
    return flags


def _call(function: Callable[..., Any], given: dict[str, Any]) -> Any:
    arguments = inspect.signature(function).parameters
    return function(
        **{name: _call(a.annotation, given) if _is_group(a) else given[name] for name, a in arguments.items()}
    )
