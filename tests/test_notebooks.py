"""The notebooks run, and what `make notebooks` stored of them is fit to show."""

import functools
import json
import re
import warnings
from pathlib import Path

import jax
import pytest

import jaxfilter as jf

NOTEBOOKS = sorted((Path(__file__).parents[1] / "notebooks").glob("*.ipynb"))


@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)
def test_it_ran_in_order_with_public_names_and_shows_no_local_path(path):
    cells = [cell for cell in json.loads(path.read_bytes())["cells"] if cell["cell_type"] == "code"]
    assert [cell["execution_count"] for cell in cells] == list(range(1, len(cells) + 1))
    for namespace, name in re.findall(
        r"\bjf\.(?:(\w+)\.)?(\w+)", "".join(s for c in cells for s in c["source"])
    ):
        assert name in functools.reduce(getattr, [namespace] if namespace else [], jf).__all__
    outputs = [output for cell in cells for output in cell["outputs"]]
    assert any("image/png" in output.get("data", {}) for output in outputs)
    assert not any(output["output_type"] == "error" for output in outputs)
    assert not re.search(r"\.py:\d+|site-packages", "".join("".join(o.get("text", "")) for o in outputs))


@pytest.mark.slow
@pytest.mark.optimised
@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)
def test_it_runs_today_with_no_warning_that_it_does_not_show(path, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("MPLBACKEND", "agg")
    cells = [cell for cell in json.loads(path.read_bytes())["cells"] if cell["cell_type"] == "code"]
    shown = "".join("".join(output.get("text", "")) for cell in cells for output in cell["outputs"])
    code = "\n".join("".join(cell["source"]) for cell in cells)
    with jax.numpy_rank_promotion("allow"), warnings.catch_warnings(record=True, action="always") as caught:
        exec(compile(code, path.name, "exec"), {"__name__": "__main__"})
    pytest.importorskip("matplotlib.pyplot").close("all")
    ours = {each.category.__name__ for each in caught if each.category in (jf.FitWarning, jf.FilterWarning)}
    assert {name for name in ours if name not in shown} == set()
    assert not re.search(r"\bnan\b", capsys.readouterr().out)
