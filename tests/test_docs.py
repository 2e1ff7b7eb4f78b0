"""The Python examples of the README and of each manual page run, top to bottom."""

import re
import warnings
from pathlib import Path

import jax
import pytest

from jaxfilter.engine.codes import Code

ROOT = Path(__file__).parents[1]
PAGES = sorted({*ROOT.glob("*.md"), *ROOT.glob("docs/**/*.md")} - {*ROOT.glob("docs/api/*")})


def examples(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text(encoding="utf-8"), re.MULTILINE | re.DOTALL)


# The other pages show what quick tests of their own already cover.
QUICK = {"README.md", "getting-started.md", "writing-a-filter.md", "filters.md"}


@pytest.mark.parametrize(
    "page",
    [
        pytest.param(page, marks=[pytest.mark.slow] * (page.name not in QUICK))
        for page in PAGES
        if examples(page)
    ],
    ids=lambda page: page.name,
)
def test_examples_run_and_print_no_nan(page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    # A reader starts from JAX's defaults, and switches to float64 only where the page does.
    with (
        jax.enable_x64("jax_enable_x64" in "".join(examples(page))),
        warnings.catch_warnings(action="default"),
    ):
        exec(compile("\n".join(examples(page)), page.name, "exec"), {"__name__": __name__})
    assert not re.search(r"\bnan\b", capsys.readouterr().out)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\(([\w./-]+\.md)", page.read_text(encoding="utf-8"))
    assert [target for target in targets if not (page.parent / target).exists()] == []


def test_every_status_code_has_its_advice():
    rows = re.findall(r"^\| ([\d, ]+) \|", (ROOT / "docs" / "warnings.md").read_text("utf-8"), re.MULTILINE)
    assert sorted(map(int, ",".join(rows).split(","))) == sorted(set(Code) - {Code.OK})
