"""The commands, and the one place where an error becomes a line of text and an exit code."""

import sys
from pathlib import Path
from typing import Annotated

import typer

import jaxfilter
from jaxfilter.cli import options
from jaxfilter.data import DataError, read_series

app = typer.Typer(
    add_completion=False, no_args_is_help=True, rich_markup_mode=None, pretty_exceptions_enable=False
)


def _show_version(wanted: bool) -> None:
    if wanted:
        print(f"jaxfilter {jaxfilter.__version__}")
        raise typer.Exit


@app.callback()
def _root(
    version: Annotated[
        bool,
        typer.Option("--version", callback=_show_version, is_eager=True, help="Show the version and exit."),
    ] = False,
) -> None:
    """Fit non-linear, non-Gaussian state-space models."""


@app.command()
def fit(
    file: options.File,
    model: options.ModelName,
    column: options.Column = None,
    demean: options.Demean = False,
    filter_name: options.FilterName = None,
    particles: options.Particles = None,
    seed: options.Seed = 0,
    as_json: options.Json = False,
    date_column: options.DateColumn = None,
    table: options.Table = None,
    header: options.Header = None,
    date_order: options.DateOrder = None,
    decimal: options.Decimal = None,
    missing: options.Missing = None,
    gaps: options.Gaps = None,
    duplicates: options.Duplicates = None,
    encoding: options.Encoding = None,
) -> None:
    """Fit a model to one column of a file by maximum likelihood."""
    series = read_series(
        file,
        column=column,
        date_column=date_column,
        table=table,
        header=header,
        date_order=date_order,
        decimal=decimal,
        missing=missing,
        gaps=gaps,
        duplicates=duplicates,
        encoding=encoding,
    )
    from jaxfilter.cli import jobs

    result = jobs.fit_series(
        series - series.mean() if demean else series, model, filter_name, particles, seed
    )
    print(jobs.as_json(result) if as_json else result.summary())


@app.command()
def demo(
    plot: Annotated[Path, typer.Option(help="Where to save the plot.")] = Path("gdp_volatility.png"),
    particles: options.Particles = None,
    seed: options.Seed = 0,
) -> None:
    """Fit stochastic volatility to US GDP growth and plot it."""
    from jaxfilter.cli import jobs

    jobs.demo(plot, particles, seed)


def main() -> None:
    """Run the command line. A mistake gives one line on standard error and exit code 2."""
    try:
        app(prog_name="jaxfilter")
    except (ValueError, OSError, NotImplementedError, MemoryError) as error:
        message = error.shell_message if isinstance(error, DataError) else str(error) or type(error).__name__
        print(f"Error: {' '.join(message.split())}", file=sys.stderr)
        sys.exit(2)
