"""What Windows and macOS do differently, simulated."""

import errno
import io
import sys
from pathlib import Path

import pandas as pd
import pytest

import jaxfilter as jf
from jaxfilter.cli import app, destinations, main
from jaxfilter.cli.options import Output
from jaxfilter.cli.output import deliver
from jaxfilter.support.progress import progress_bar


def exit_code(monkeypatch, *words):
    monkeypatch.setattr(sys, "argv", ["jaxfilter", *words])
    with pytest.raises(SystemExit) as ended:
        main()
    return ended.value.code


def test_a_closed_pipe_is_an_invalid_argument_on_windows(monkeypatch, capsys):
    class Closed(io.TextIOWrapper):
        def write(self, text):
            raise OSError(errno.EINVAL, "Invalid argument")

    with open("out", "wb") as file, monkeypatch.context() as patch:
        patch.setattr(sys, "stdout", Closed(file))
        assert exit_code(patch, "--version") == 2
        capsys.readouterr()
        patch.setattr(sys, "platform", "win32")
        assert exit_code(patch, "--version") == 141
        assert not app._is_closed_pipe(OSError(errno.EINVAL, "Invalid argument", "a:b.csv"))
    assert not capsys.readouterr().err


def test_redirected_output_is_what_a_file_would_hold(monkeypatch):
    monkeypatch.delenv("PYTHONIOENCODING", raising=False)
    table = pd.DataFrame({"Δé": [1.5, 2.5]})
    with monkeypatch.context() as patch:
        patch.setattr(sys, "stdout", io.TextIOWrapper(raw := io.BytesIO(), "cp1252", newline="\r\n"))
        assert exit_code(patch, "--version") == 0
        start = raw.tell()
        for path in (None, Path("a.csv")):
            deliver(table, {}, Output(path), lambda: None)
        sys.stdout.flush()
        assert raw.getvalue()[start:] == Path("a.csv").read_bytes() == "Δé\n1.5\n2.5\n".encode()


@pytest.mark.parametrize("other", ["CAFÉ.json", "cafe\u0301.json"])
def test_two_outputs_that_a_disk_cannot_tell_apart_are_refused(shell, monkeypatch, other):
    monkeypatch.setattr(destinations, "_ignores_case", lambda folder: True)
    code, _, said = shell(f"fit nile.csv -m local-level -o café.json --save {other}")
    assert code == 2 and "--output goes there too" in said


def test_a_disk_is_asked_whether_it_ignores_case(folder):
    before = set(folder.iterdir())
    assert destinations._ignores_case(folder) == (folder / "NILE.CSV").exists()
    assert set(folder.iterdir()) == before


@pytest.mark.parametrize("show", [None, True])
def test_a_program_with_no_console_runs(monkeypatch, show):
    with monkeypatch.context() as patch:
        patch.setattr(sys, "stderr", None)
        with progress_bar("Working", 1, show) as advance:
            advance()
        assert jf.fit(jf.models.LocalLevel, jf.data.nile(), progress=show).converged
        patch.setattr(sys, "stdout", None)
        assert exit_code(patch, "--version") == 0
        sys.stdout.close(), sys.stderr.close()
