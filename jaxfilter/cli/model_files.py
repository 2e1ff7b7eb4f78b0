"""A user's Python file, named as file.py:Class."""

import dataclasses
import re
import sys
import types
from pathlib import Path

from jaxfilter.cli.messages import USER_MODULE


def split_file(text: str) -> tuple[Path | None, str]:
    """The file that `text` names, if any, and what follows it."""
    found = re.fullmatch(r"(.+?\.py)(?::(.*))?", text.strip(), re.DOTALL)
    return (Path(found[1]).expanduser(), found[2] or "") if found else (None, text)


def classes_in(path: Path) -> dict[str, type]:
    """Run a file as a module, and return the modules and named tuples that it defines or imports."""
    try:
        code = compile(path.read_bytes(), str(path), "exec")
    except OSError as error:
        raise ValueError(f"Cannot read the model file {path}: {str(error.strerror).lower()}.") from None
    except SyntaxError as error:
        raise ValueError(f"{path}, line {error.lineno or 1}: {type(error).__name__}: {error.msg}") from None
    module = types.ModuleType(USER_MODULE + re.sub(r"\W", "_", path.stem))
    module.__file__ = str(path)
    sys.modules[module.__name__] = module
    if (folder := str(path.resolve().parent)) not in sys.path:
        sys.path.append(folder)  # so that it can import its neighbours
    try:
        exec(code, vars(module))
    except SystemExit:
        raise ValueError(
            f"{path} exits when it is run. Put its script under `if __name__ == '__main__':`."
        ) from None
    return {
        name: cls
        for name, cls in vars(module).items()
        if isinstance(cls, type)
        and (dataclasses.is_dataclass(cls) or hasattr(cls, "_fields"))
        and not cls.__module__.startswith(("jaxfilter.", "equinox"))
    }
