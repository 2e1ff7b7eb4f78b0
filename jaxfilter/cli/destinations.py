"""Checks of the files that a command will write, made before any work."""

import os
import sys
import tempfile
import unicodedata
from collections.abc import Sequence
from pathlib import Path

from jaxfilter.cli.options import Output

_SUFFIXES = {"--output": (".csv", ".tsv", ".xlsx", ".parquet", ".json"), "--plot": (".png", ".pdf", ".svg")}


def check_destinations(output: Output, save: Path | None, sources: Sequence[str | Path]) -> None:
    """Raise if a file cannot be written, or is one that the command reads or writes already."""
    taken: dict[str, tuple[str, Path]] = {}
    for flag, path in (("--output", output.output), ("--plot", output.plot), ("--save", save)):
        if path is None:
            continue
        target = Path(os.path.realpath(path.expanduser()))
        problem = _obstacle(flag, path, target, sources)
        # Most disks under macOS and Windows tell neither case nor forms of accents apart.
        name = unicodedata.normalize("NFC", str(target)).casefold()
        other, there = taken.setdefault(name, (flag, target))
        if problem is None and other != flag and (there == target or _ignores_case(target.parent)):
            problem = f"{other} goes there too"
        if problem is not None:
            raise ValueError(f"Cannot write {flag} {path}: {problem}.")


def _ignores_case(folder: Path) -> bool:
    """It depends on the disk and not on the system, so a file has to be tried."""
    with tempfile.NamedTemporaryFile(dir=folder, prefix=".Case") as file:
        return (folder / Path(file.name).name.swapcase()).exists()


def _obstacle(flag: str, path: Path, target: Path, sources: Sequence[str | Path]) -> str | None:
    if target.exists() and not target.is_file():
        return "it is a folder" if target.is_dir() else "it is not a regular file"
    if any(_is_same(target, source) for source in sources):
        return "the command reads that file, so choose another name"
    if flag in _SUFFIXES and path.suffix.lower() not in _SUFFIXES[flag]:
        return f"give a name that ends in {', '.join(_SUFFIXES[flag])}"
    if not target.parent.is_dir():
        return "its folder does not exist"
    if not os.access(target.parent, os.W_OK) or (target.exists() and not os.access(target, os.W_OK)):
        return "it or its folder is read-only"
    return None


def _is_same(target: Path, source: str | Path) -> bool:
    try:
        facts = os.fstat(sys.stdin.fileno()) if source == "-" else Path(source).expanduser().stat()
        return os.path.samestat(facts, target.stat())
    except (OSError, ValueError, AttributeError):
        return False
