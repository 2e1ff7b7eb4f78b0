"""A folder that keeps a study's finished blocks. docs/scaling.md describes its format."""

import json
import os
import re
import warnings
import zipfile
from pathlib import Path
from typing import Any

from jaxfilter.inference.mle.fit_result import FitWarning
from jaxfilter.studies import records
from jaxfilter.studies.fingerprint import PYTHON, digest
from jaxfilter.support.files import replacing

FORMAT, VERSION = "jaxfilter study checkpoint", 1
# Raised when a correction changes what some studies compute. An older folder goes on as it began.
_RULES = 2
_BLOCK_NAME = re.compile(r"block-([0-9a-f]{20})\.npz")
KEPT = "The finished work is untouched."


class CheckpointError(ValueError):
    """A checkpoint is damaged, comes from a later release, or belongs to another study."""


class Checkpoint:
    """Opens the checkpoint of the study with these `settings` and this digest of `code`."""

    def __init__(self, folder: str | os.PathLike[str], settings: dict[str, Any], code: str) -> None:
        self._folder, self.study = Path(folder).expanduser(), digest(settings)
        if self._folder.exists() and not self._folder.is_dir():
            raise CheckpointError(f"The checkpoint {folder} is a file. Name a folder, which need not exist.")
        self._manifest = self._folder / "study.json"
        self._header = {"format": FORMAT, "version": VERSION, "study": self.study, "python": PYTHON}
        self._header |= {"code": code, "settings": settings, "rules": _RULES}
        self.first_rules = False
        """Whether the folder was started before `_RULES`."""
        self.filters = self._check(self._manifest, settings, code) if self._manifest.exists() else {}
        """The default's filter for each estimator that names none; None if the first release wrote it."""
        self.blocks = [self._read(path) for path in sorted(self._folder.glob("block-*.npz"))]
        """The bytes of each finished block."""

    def begin(self, filters: dict[str, str | None]) -> None:
        """Start the folder, unless it has been, and record the `filters` that the default chose."""
        if not self._manifest.exists():
            self._folder.mkdir(parents=True, exist_ok=True)
            self._write(self._manifest, json.dumps({"filters": filters} | self._header, indent=1).encode())

    def add(self, content: bytes) -> None:
        """Keep the bytes of one more block."""
        self._write(self._folder / f"block-{digest(content)}.npz", content)

    def _write(self, path: Path, content: bytes) -> None:
        try:
            with replacing(path) as file:
                file.write(content)
        except OSError as error:
            failure = type(error)(
                f"{error} Mend that and run the study again: it resumes from {self._folder}."
            )
            failure.errno = error.errno
            raise failure from None

    def _check(self, path: Path, settings: dict[str, Any], code: str) -> dict[str, str | None] | None:
        try:
            found = json.loads(path.read_bytes())
            newer = found["format"] == FORMAT and found["version"] > VERSION
            whole = newer or (found["format"] == FORMAT and digest(found["settings"]) == found["study"])
            recoded = not newer and found["python"] == PYTHON and found["code"] != code
            filters = None if newer or "filters" not in found else dict(found["filters"])
        except (ValueError, KeyError, TypeError, RecursionError):
            whole = False
        if not whole:
            raise CheckpointError(
                f"{path} is damaged, or is not a study's checkpoint. Remove that one file to resume. {KEPT}"
            )
        if newer:
            raise CheckpointError(
                f"{self._folder} has format version {found['version']}, but this release of jaxfilter reads "
                f"up to {VERSION}. Upgrade jaxfilter. {KEPT}"
            )
        changed = [
            name
            for name in settings | found["settings"]
            if _firm(found["settings"].get(name)) != _firm(settings.get(name))
        ]
        if changed or recoded:
            what = ", ".join(changed) or "the code of the model or the statistic"
            raise CheckpointError(
                f"{self._folder} belongs to a different study: it differs in {what}. "
                f"Undo that change, or name another folder. {KEPT}"
            )
        self.study, self.first_rules = found["study"], "rules" not in found
        return filters

    def _read(self, path: Path) -> bytes:
        content, name = path.read_bytes(), _BLOCK_NAME.fullmatch(path.name)
        try:
            study = records.decode(content)[1] if name and name[1] == digest(content) else None
        except (ValueError, KeyError, OSError, EOFError, zipfile.BadZipFile):
            study = None
        if study is None:
            raise CheckpointError(
                f"{path} is damaged. Remove that one file, and the study will redo only its replications."
            )
        if study != self.study:
            raise CheckpointError(f"{path} belongs to a different study. Name another folder. {KEPT}")
        return content


def folders_by_length(folder: str | os.PathLike[str] | None, lengths: list[int], several: bool) -> list[Any]:
    """The checkpoint of each length. A list of lengths has a folder for each inside the one named."""
    if folder is None:
        return [None] * len(lengths)
    root = Path(folder).expanduser()
    if root.is_file():
        return [folder] * len(lengths)  # It is refused when opened.
    if (root / "study.json").exists() if several else any(root.glob("length-*/study.json")):
        given = "one length" if several else "a list of lengths"
        raise CheckpointError(
            f"{root} belongs to a different study: it was given {given}. "
            f"Undo that change, or name another folder. {KEPT}"
        )
    return [root / f"length-{length}" for length in lengths] if several else [folder]


def warn_of_first_rules(fault: str) -> None:
    """Say in what way a study with `first_rules` is wrong."""
    warnings.warn(
        f"The checkpoint comes from an earlier release, and goes on as it began: it {fault}. "
        "Name another folder for corrected results.",
        FitWarning,
        stacklevel=2,
    )


def _firm(setting: Any) -> str:
    """A setting without the digests of masses, whose last bits are a solver's. Recomputing checks those."""
    return re.sub(r'("masses": "\[\d+\]) \w+', r"\1", json.dumps(setting, sort_keys=True))
