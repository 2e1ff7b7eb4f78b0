"""Writing a figure without ever leaving half a file."""

import os
from pathlib import Path
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_FORMATS = (".png", ".pdf", ".svg")


def check_destination(path: Path) -> None:
    """Raise before any work is done if a figure cannot be saved at `path`."""
    if path.suffix.lower() not in _FORMATS or path.is_dir():
        raise ValueError(
            f"Cannot save a plot as {path}: give a file name that ends in {', '.join(_FORMATS)}."
        )
    if not path.parent.is_dir() or not os.access(path.parent, os.W_OK):
        raise ValueError(f"Cannot save a plot as {path}: its folder does not exist or cannot be written to.")


def save_figure(axes: "Axes", path: Path) -> None:
    """Save the figure of `axes`. An existing file is replaced only by a complete one."""
    figure = axes.get_figure(root=True)
    assert figure is not None
    draft = path.with_name(f".{path.name}.{os.getpid()}.part")
    try:
        figure.savefig(draft, format=path.suffix[1:].lower())
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)
