"""What a command does before it computes: check its outputs, read its data and set JAX up."""

from __future__ import annotations

import contextlib
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING

import jaxfilter
from jaxfilter.cli.destinations import check_destinations
from jaxfilter.cli.model_files import split_file
from jaxfilter.cli.options import Inputs, Output, Reading, Source

if TYPE_CHECKING:
    from jaxfilter.cli.series import Data, Design


def begin(
    source: Source,
    models: Sequence[str | None],
    load: Path | None,
    output: Output,
    save: Path | None = None,
    horizon: int = 0,
) -> Data:
    """The data of a command that takes observations."""
    _check(source.file, models, load, output, save)
    from jaxfilter.cli.series import read_data

    data = read_data(source, horizon)
    configure_jax()
    if source.reading.gaps == "ignore":
        warnings.filterwarnings("ignore", "The times are uneven")
    return data


def begin_simulation(
    file: str | None,
    inputs: Inputs,
    reading: Reading,
    length: int | None,
    model: str | None,
    load: Path | None,
    output: Output,
) -> Design:
    """The times and the inputs of a command that simulates."""
    _check(file, [model], load, output, None)
    from jaxfilter.cli.series import read_design

    design = read_design(file, inputs, reading, length)
    configure_jax()
    return design


def _check(
    file: str | None, models: Sequence[str | None], load: Path | None, output: Output, save: Path | None
) -> None:
    if load is None and not all(models):
        raise ValueError("Give --model, or --load with a saved fit. `jaxfilter models` lists the models.")
    sources = [file, load, *(split_file(model)[0] for model in models if model)]
    check_destinations(output, save, [source for source in sources if source is not None])


def configure_jax() -> None:
    """Compute in float64, and keep compiled code between runs."""
    import jax

    from jaxfilter.core.precision import DataWarning

    # Commands report these in their own words, and a cache that fails costs only time.
    warnings.simplefilter("ignore", jaxfilter.FitWarning)
    warnings.simplefilter("ignore", jaxfilter.FilterWarning)
    warnings.simplefilter("always", DataWarning)
    warnings.filterwarnings("ignore", ".*compilation cache")
    jax.config.update("jax_enable_x64", True)
    with contextlib.suppress(OSError, RuntimeError):
        jaxfilter.enable_cache()


def use_cores(count: int | None) -> None:
    """Make `count` cores JAX devices, which JAX allows only before it has computed anything.

    With no count there stays one device, which a study runs from a thread on each core.
    """
    import jax

    from jaxfilter.batching.resources import usable_cores

    with contextlib.suppress(RuntimeError):
        jax.config.update("jax_num_cpu_devices", min(count or 1, usable_cores()))
