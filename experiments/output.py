"""Where a paper's tables, figures and finished work go."""

import functools
import hashlib
import inspect
import re
import zipfile
from importlib import resources
from pathlib import Path

import jax
import numpy as np
import pandas as pd

import jaxfilter as jf
from experiments.tables import beside_published
from jaxfilter.support.files import replacing


class Output:
    """Prints tables. Given a folder, it also writes them there, with the figures and the checkpoints."""

    def __init__(self, package, folder=None):
        self._published = resources.files(package) / "published"
        self._folder = None if folder is None else Path(folder).expanduser()
        if self._folder is not None:
            (self._folder / "checkpoints").mkdir(parents=True, exist_ok=True)

    def table(self, name, title, rows, across="quantity"):
        """`rows` beside the package's `published/<name>.csv`, whose columns are the values of `across`."""
        table, source = pd.DataFrame(rows), self._published / f"{name}.csv"
        if source.is_file():
            table = beside_published(table, source, across)
        shown = table.dropna(axis=1, how="all").to_string(
            index=False, na_rep="", float_format="{:.5g}".format
        )
        print(f"\n{title}\n{shown}", flush=True)
        if self._folder is not None:
            with replacing(self._folder / f"{name}.csv") as file:
                table.to_csv(file, index=False, float_format="%.8g")

    def figure(self, name, draw, *data):
        """Write the Matplotlib figure `draw(*data)`."""
        if self._folder is not None:
            figure = draw(*data)
            with replacing(self._folder / f"{name}.png") as file:
                figure.savefig(file, format="png", dpi=110)

    def checkpoint(self, *labels):
        """The `checkpoint` for a study. The labels must tell it from studies with other settings."""
        name = re.sub(r"[^\w.]+", "-", " ".join(map(str, labels))).strip("-")
        return None if self._folder is None else self._folder / "checkpoints" / name

    def kept(self, function, *arguments):
        """`function(*arguments)`, a mapping from names to arrays, for long work that is not a study.

        It is read back if the arguments, the function's own source and the library's are all unchanged.
        """
        if self._folder is None:
            return function(*arguments)
        path = self.checkpoint(function.__name__, _digest(function, arguments) + ".npz")
        try:
            with open(path, "rb") as file:
                return dict(np.load(file))
        except (OSError, ValueError, EOFError, zipfile.BadZipFile):
            pass  # It is missing or damaged, so it is computed.
        found = {name: np.asarray(values) for name, values in function(*arguments).items()}
        with replacing(path) as file:
            np.savez(file, **found)
        return found


@functools.cache
def _library():
    sources = sorted(Path(jf.__file__).parent.rglob("*.py"))
    return hashlib.sha256(b"".join(path.read_bytes() for path in sources)).hexdigest()


def _digest(function, arguments):
    parts = [_library(), inspect.getsource(function), str(jax.tree.structure(arguments))]
    for leaf in jax.tree.leaves(arguments):
        parts.append(leaf.to_csv() if isinstance(leaf, pd.Series) else repr(np.asarray(leaf).tolist()))
    return hashlib.sha256("\n".join(parts).encode()).hexdigest()[:16]
