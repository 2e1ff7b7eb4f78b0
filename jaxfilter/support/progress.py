"""A progress bar on standard error, shown by default only to a person."""

import contextlib
import sys
from collections.abc import Callable, Iterator


@contextlib.contextmanager
def progress_bar(title: str, total: int | None, show: bool | None) -> Iterator[Callable[..., None]]:
    """Yield `advance(steps=1, note="")`. With `show=None` the bar appears in a terminal, and nowhere else."""
    if not (_is_watched() if show is None else show and sys.stderr is not None):
        yield lambda steps=1, note="": None
        return

    from rich.console import Console
    from rich.progress import BarColumn, MofNCompleteColumn, Progress, TextColumn, TimeElapsedColumn

    columns = (
        TextColumn("{task.description}", markup=False),
        BarColumn(),
        MofNCompleteColumn(),
        TimeElapsedColumn(),
        TextColumn("{task.fields[note]}", markup=False),
    )
    # In a notebook Rich would ask for ipywidgets, but a line that redraws itself needs none.
    console = Console(stderr=True, force_jupyter=False, force_terminal="ipykernel" in sys.modules or None)
    with Progress(*columns, console=console, transient=show is None, redirect_stdout=False) as bar:
        task = bar.add_task(title, total=total, note="")
        yield lambda steps=1, note="": bar.update(task, advance=steps, note=note)


def _is_watched() -> bool:
    """A program with no console has None for standard error, or a stand-in that can only write."""
    try:
        return sys.stderr.isatty()
    except (AttributeError, ValueError):
        return False
