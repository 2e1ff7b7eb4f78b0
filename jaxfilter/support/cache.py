"""Keeps compiled code on disk between processes."""

import contextlib
import os
import sys
from pathlib import Path

_MOST_BYTES = 500_000_000


def enable_cache(folder: str | os.PathLike[str] | None = None) -> Path | None:
    """Keep compiled code on disk, so that a later script or notebook session need not compile it again.

    It turns on JAX's persistent compilation cache for the rest of this process, for your own code too. The
    oldest entries beyond 500 MB are deleted.

    Args:
        folder: Where to keep it, in a subfolder `compiled`. Only you should be able to write there, since its
            code is run. The default is the command line's: `JAXFILTER_CACHE`, else JAX's own setting, else
            `jaxfilter` under `$XDG_CACHE_HOME` or `~/.cache`, `~/Library/Caches` on macOS, or
            `%LOCALAPPDATA%` on Windows. You may delete it at any time.

    Returns:
        The folder in use, or None if `JAXFILTER_CACHE` is "off".

    Raises:
        OSError: The folder cannot be written to.

    Example:
        >>> import jaxfilter as jf
        >>> folder = jf.enable_cache()
        >>> folder is None or folder.is_dir()
        True
    """
    import jax
    from jax.experimental.compilation_cache import compilation_cache

    chosen = folder or os.environ.get("JAXFILTER_CACHE")
    if not folder and str(chosen).lower() == "off":
        return None
    if chosen or not jax.config.values["jax_compilation_cache_dir"]:
        path = (Path(chosen).expanduser() if chosen else _user_cache() / "jaxfilter").absolute() / "compiled"
        # Whoever can write compiled code here can make it run.
        path.mkdir(mode=0o700, parents=True, exist_ok=True)
        if not os.access(path, os.W_OK):
            raise PermissionError(f"Compiled code cannot be kept in {path}, which cannot be written to.")
        _trim(path)
        jax.config.update("jax_compilation_cache_dir", str(path))
        compilation_cache.reset_cache()  # JAX reads the setting only at its first compilation.
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.0)
    return Path(jax.config.values["jax_compilation_cache_dir"])


def _user_cache() -> Path:
    named = os.environ.get("LOCALAPPDATA" if sys.platform == "win32" else "XDG_CACHE_HOME", "")
    if os.path.isabs(named):
        return Path(named)
    return Path.home() / ("Library/Caches" if sys.platform == "darwin" else ".cache")


def _trim(folder: Path) -> None:
    """Delete the oldest compiled code beyond the size limit."""
    room = _MOST_BYTES
    with contextlib.suppress(FileNotFoundError):  # Another run is trimming too.
        entries = [(path.stat(), path) for path in folder.glob("*-cache")]
        for facts, path in sorted(entries, key=lambda entry: -entry[0].st_mtime):
            room -= facts.st_size
            if room < 0:
                path.unlink()
