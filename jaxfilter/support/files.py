"""Writing a file so that it is either whole or untouched."""

import contextlib
import errno
import os
import shutil
import uuid
from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO

DRAFT_SUFFIX = ".part"
_CAUSES = {
    errno.ENOSPC: "the disk is full",
    errno.EDQUOT: "the disk is full (quota exceeded)",
    errno.EACCES: "it or its folder is read-only, or in use",
    errno.ENOENT: "its folder does not exist",
    errno.EISDIR: "it is a folder",
}


@contextlib.contextmanager
def replacing(path: str | os.PathLike[str]) -> Iterator[BinaryIO]:
    """Yield a binary file that takes the place of `path` once the block has ended without an error."""
    target = Path(os.path.realpath(path))
    draft = target.with_name(f".{uuid.uuid4().hex}{DRAFT_SUFFIX}")
    try:
        if target.exists() and not target.is_file():
            raise OSError(errno.EISDIR if target.is_dir() else errno.EINVAL, "it is not a regular file")
        if target.exists():  # A rename would ask only the folder's permission.
            os.close(os.open(target, os.O_WRONLY))
        with open(draft, "wb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        if target.exists():
            shutil.copymode(target, draft)
        draft.replace(target)
    except OSError as error:
        cause = _CAUSES.get(error.errno or 0, error.strerror or str(error))
        failure = type(error)(f"Cannot write {path}: {cause}. Nothing was overwritten.")
        failure.errno = error.errno
        raise failure from None
    finally:
        with contextlib.suppress(OSError):
            draft.unlink()
