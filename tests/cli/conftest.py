import shlex
import sys

import pytest

import jaxfilter as jf
from jaxfilter.cli import main


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    """An otherwise empty folder with the shipped series, and no cache outside it."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("JAXFILTER_CACHE", "off")
    monkeypatch.delenv("JAXFILTER_DEBUG", raising=False)
    monkeypatch.delenv("JAX_COMPILATION_CACHE_DIR", raising=False)
    for name in ("HOME", "XDG_CACHE_HOME", "LOCALAPPDATA"):
        monkeypatch.setenv(name, str(tmp_path / "home"))
    monkeypatch.setattr(sys, "path", sys.path.copy())
    jf.data.nile().to_csv("nile.csv")
    jf.data.us_macro().to_csv("macro.csv")
    return tmp_path


@pytest.fixture
def shell(monkeypatch, capsys):
    """Run a command line in this process, for its exit code, its output and its messages."""

    def run(line):
        monkeypatch.setattr(sys, "argv", ["jaxfilter", *shlex.split(line)])
        with pytest.raises(SystemExit) as ended:
            main()
        return ended.value.code, *capsys.readouterr()

    return run
