"""`make notebooks` runs the notebooks. This checks what is stored."""

import functools
import json
import re
from pathlib import Path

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
