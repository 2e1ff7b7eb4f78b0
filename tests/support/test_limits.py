"""Sizes are refused by name, before memory is asked for. The calls run in a process with caps."""

import inspect
import json
import re
import subprocess
import sys
from pathlib import Path

import pytest

import jaxfilter as jf
from jaxfilter.support import limits
from jaxfilter.support.checks import require_count
from tests.support import oversized

ROOT = Path(__file__).parents[2]
KINDS = ["BEYOND_A_LIMIT", pytest.param("BEYOND_THE_MEMORY", marks=pytest.mark.slow)]
MANUAL = (ROOT / "docs" / "limits.md").read_text(encoding="utf-8")


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux holds a process to a cap on its memory")
@pytest.mark.parametrize("kind", KINDS)
def test_a_size_that_is_too_large_is_refused_by_name(kind):
    command = [sys.executable, "-m", "tests.support.oversized", kind]
    done = subprocess.run(command, cwd=ROOT, capture_output=True, text=True, timeout=1200)
    outcomes = list(map(json.loads, done.stdout.splitlines()))
    assert len(outcomes) == len(getattr(oversized, kind)), done.stderr[-2000:]
    assert not [pair for pair in outcomes if not (pair[1].startswith("refused") and pair[0] in pair[1])]


def test_the_manual_gives_each_limit():
    rows = [line.split("|")[1:3] for line in MANUAL.splitlines() if line.startswith("| ")]
    for name, most in limits.LIMITS.items():
        assert any(f"`{name}`" in names and f"{most:,}" in limit for names, limit in rows), name
        require_count(name, most, 1)
        with pytest.raises(ValueError, match=f"{name} must be at most {most:,}"):
            require_count(name, most + 1, 1)


def test_the_manual_names_every_count_that_a_function_or_a_filter_takes():
    counts = set()
    for module in (jf, jf.filters, jf.learners, jf.components, jf.errors, jf.diagnostics):
        for thing in filter(callable, (getattr(module, name) for name in module.__all__)):
            if inspect.isfunction(thing) or (module not in (jf, jf.diagnostics) and inspect.isclass(thing)):
                counts |= set(filter(re.compile("(num|max)_").match, inspect.signature(thing).parameters))
    assert counts and not {name for name in counts if f"`{name}`" not in MANUAL}


def test_a_refusal_names_the_sizes_inside_its_arguments():
    method = jf.learners.SMC2(64, filter=jf.filters.Grid(128))
    sizes = {"method": method, "horizon": 12, "keep_beliefs": False}
    limits.require_memory(1e9, sizes, room=2e9)
    message = r"3\.0 GB.*2\.0 GB: lower num_particles \(64\) or num_points \(128\).*horizon"
    with pytest.raises(ValueError, match=message):
        limits.require_memory(3e9, sizes, room=2e9)
