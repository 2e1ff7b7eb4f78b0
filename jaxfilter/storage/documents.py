"""The verbs `save` and `load`."""

import dataclasses
import importlib.metadata
import json
import os
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

from jaxfilter.storage.fields import UnknownName, is_named_tuple
from jaxfilter.storage.reading import Damage, Reader
from jaxfilter.storage.writing import Writer
from jaxfilter.support.files import replacing
from jaxfilter.tracing import is_traced

FORMAT, VERSION = "jaxfilter", 1
MAX_BYTES = 1_000_000_000
_WIDTH = 100


def save(thing: Any, path: str | os.PathLike[str]) -> None:
    """Write a fit, a posterior, a model, a filter or an online state as JSON, which later releases `load`.

    Lists, tuples and dictionaries of these work too. A class of your own is stored by its name and its
    fields, without its code. An existing file is replaced only by a complete one.

    Args:
        thing: What to save. A function in a field may be one of `jax.nn`, a common one of `jax.numpy`, or one
            defined at the top of your module. A lambda is refused unless it is the field's default. Layers of
            `equinox.nn` are known classes.
        path: The file, which may hold up to 1 GB.

    Raises:
        TypeError: Some part, such as a lambda in a field, has no stored form. The message names it.
        PermissionError: The file is write-protected.

    Example:
        >>> import jaxfilter as jf
        >>> jf.save(jf.models.LocalLevel(120.0, 40.0), "model.json")
        >>> float(jf.load("model.json").level_scale)
        40.0
    """
    write_document(thing, path, {})


def load(path: str | os.PathLike[str], *, classes: type | Iterable[type] = ()) -> Any:
    """Read what `save` wrote. Nothing in the file is run, and no module is imported on its word.

    Fields are set without calling `__init__`, and then the constraints are checked. A field that you add to a
    class later needs a default.

    Args:
        path: The file.
        classes: The classes of your own that it holds, such as a model's, and any such functions, as a
            network's activation. They are matched by name.

    Raises:
        ValueError: The file is damaged, foreign, too large or from a newer release, or needs a class. An
            online state is damaged if its arrays are missing or give no distribution, or if its status or
            its calendar is impossible.

    Example:
        >>> import jaxfilter as jf
        >>> class Own(jf.models.LocalLevel): ...
        >>> jf.save(Own(120.0, 40.0), "own.json")
        >>> type(jf.load("own.json", classes=[Own])).__name__
        'Own'
    """
    return read_document(path, classes)[0]


def write_document(thing: Any, path: str | os.PathLike[str], context: Mapping[str, Any]) -> None:
    """Save `thing`, with plain JSON on where it came from."""
    if isinstance(thing, str | os.PathLike) or not isinstance(path, str | os.PathLike):
        raise TypeError("save takes what to save and then a path, as in jf.save(fit, 'fit.json').")
    if isinstance(thing, type):
        raise TypeError(f"save takes an instance, {thing.__name__}(...), but got the class.")
    if is_traced(thing):
        raise TypeError("Cannot save a value that is being traced. Save it outside jit, grad and vmap.")
    document: dict[str, Any] = {"format": FORMAT, "version": VERSION, "written_by": _release()}
    document |= {"context": context} if context else {}
    document["content"] = Writer().write(thing, type(thing).__name__)
    content = (_layout(document, "") + "\n").encode()
    if len(content) > MAX_BYTES:
        raise ValueError(f"Cannot save {path}: it would be {_oversize(len(content))}. Use fewer particles.")
    with replacing(Path(path).expanduser()) as file:
        file.write(content)


def read_document(path: str | os.PathLike[str], classes: Any) -> tuple[Any, dict[str, Any]]:
    """What a file holds, and its context."""
    if not isinstance(path, str | os.PathLike):
        raise TypeError(f"load takes a path, not {type(path).__name__}.")
    reader = Reader(_by_name(classes))
    try:
        document = _parse(Path(path).expanduser())
        context = document.get("context")
        return reader.read(document["content"], "content"), context if isinstance(context, dict) else {}
    except OSError as error:
        raise type(error)(f"Cannot load {path}: {(error.strerror or str(error)).lower()}.") from None
    except RecursionError:
        raise ValueError(f"Cannot load {path}: it is damaged (its values are nested too deeply).") from None
    except Damage as error:
        raise ValueError(f"Cannot load {path}: it is damaged ({error}).") from None
    except (UnknownName, _Unreadable) as error:
        raise ValueError(f"Cannot load {path}: {error}.") from error


class _Unreadable(Exception):
    """A file is not one that this release reads."""


def _parse(path: Path) -> dict[str, Any]:
    if (size := path.stat().st_size) > MAX_BYTES:
        raise _Unreadable(f"it is {_oversize(size)}")
    with path.open("rb") as file:
        content = file.read(size or MAX_BYTES)  # A pipe has no size.
    try:
        document = json.loads(content)
    except ValueError as error:
        if FORMAT.encode() in content[:200] and content.lstrip().startswith(b"{"):
            raise Damage(f"cut short, or no longer JSON: {error}") from None
        raise _Unreadable("it was not written by jf.save" if content.strip() else "it is empty") from None
    if not isinstance(document, dict) or document.get("format") != FORMAT:
        raise _Unreadable("it is JSON, but was not written by jf.save")
    version = document.get("version")
    if type(version) is int and version > VERSION:
        raise _Unreadable(
            f"it is in format {version}, and this release reads formats up to {VERSION}. Upgrade jaxfilter"
        )
    if version != VERSION or "content" not in document:
        raise Damage("its version or its content is missing")
    return document


def _by_name(classes: Any) -> dict[str, type]:
    found: dict[str, type] = {}
    for cls in classes if isinstance(classes, Iterable) and not isinstance(classes, str) else [classes]:
        is_function = callable(cls) and hasattr(cls, "__name__") and not isinstance(cls, type)
        if not (
            is_function or (isinstance(cls, type) and (dataclasses.is_dataclass(cls) or is_named_tuple(cls)))
        ):
            raise TypeError(f"classes must list classes, such as a subclass of jf.Model, not {cls!r}.")
        if found.setdefault(cls.__name__, cls) is not cls:
            raise ValueError(f"classes holds two different classes named {cls.__name__}.")
    return found


def _release() -> str | None:
    try:
        return importlib.metadata.version("jaxfilter")
    except importlib.metadata.PackageNotFoundError:
        return None


def _oversize(size: int) -> str:
    return f"{size / 1e6:,.0f} MB, over the limit of {MAX_BYTES / 1e6:,.0f} MB"


def _layout(node: Any, indent: str) -> str:
    """JSON with each array, and whatever else is short, on one line."""
    if isinstance(node, dict | list) and not (isinstance(node, dict) and "array" in node and "shape" in node):
        inner = indent + "  "
        if isinstance(node, dict):
            items, ends = [f"{json.dumps(name)}: {_layout(x, inner)}" for name, x in node.items()], "{}"
        else:
            items, ends = [_layout(x, inner) for x in node], "[]"
        if not items or (len(indent) + sum(len(item) + 2 for item in items) <= _WIDTH and indent):
            return ends[0] + ", ".join(items) + ends[1]
        return f"{ends[0]}\n{inner}" + f",\n{inner}".join(items) + f"\n{indent}{ends[1]}"
    return json.dumps(node, allow_nan=False)
