"""Every public name explains its arguments and fields, cites its source and has an example that runs."""

import ast
import doctest
import functools
import inspect
import re
import textwrap
import warnings

import jax
import pytest

import jaxfilter as jf
from tests.interface.surface import exported, is_result, members, signature

PUBLIC = {
    name: thing
    for name, thing in exported().items()
    if callable(thing) and not (isinstance(thing, type) and issubclass(thing, BaseException))
}
# The parts for writing a filter are shown together, in docs/writing-a-filter.md.
SHOWN = [name for name in PUBLIC if not name.startswith("extend.")]
# These follow no published method: they move data, draw pictures or declare parts of a model.
UNCITED = re.compile(
    r"plots\..*|returned\.Path|data\.read_series|distributions\.(Distribution|MultivariateNormal|Shifted)"
    r"|errors\.(ErrorLaw|Normal)|save|load|enable_cache|param|interval|Gaps|Reads|Status|Filter|Estimator|Trial"
    r"|Simulation|simulate|Table"
)
QUICK = {"log_likelihood", "fit", "simulate"}


@functools.cache
def described_fields(cls):
    """The fields that are followed by a docstring, in the class or in a base of ours."""
    found = set()
    for base in (base for base in cls.__mro__ if base.__module__.startswith("jaxfilter")):
        body = ast.parse(textwrap.dedent(inspect.getsource(base))).body[0].body
        for field, after in zip(body, body[1:], strict=False):  # noqa: RUF007
            if isinstance(field, ast.AnnAssign) and isinstance(after, ast.Expr):
                found.add(field.target.id)
    return found


def listed(name, text):
    """Whether it has an entry under Args or Attributes."""
    return re.search(rf"^\s+\*{{0,2}}{name}:\s", text, re.MULTILINE) is not None


@pytest.mark.parametrize("name", PUBLIC)
def test_arguments_and_fields_are_explained(name):
    thing, text = PUBLIC[name], PUBLIC[name].__doc__
    arguments = [] if is_result(thing) else signature(thing)
    names = [argument.partition("=")[0].lstrip("*") for argument in arguments if argument != "*"]
    if isinstance(thing, type):
        own = {each: inspect.getattr_static(thing, each, None) for each in members(thing)}
        coded = [each for each, x in own.items() if inspect.isroutine(x) or isinstance(x, property)]
        assert [each for each in coded if not inspect.getdoc(getattr(thing, each))] == []
        names += [each for each in own if each not in coded and is_result(thing)]
        names = [each for each in names if each not in described_fields(thing)]
    assert [each for each in names if not listed(each, text)] == []


@pytest.mark.parametrize("name", SHOWN)
def test_there_is_an_example_and_a_source(name):
    text = PUBLIC[name].__doc__
    examples = doctest.DocTestParser().get_examples(text)
    assert any(example.want for example in examples), "No example shows a result."
    assert UNCITED.fullmatch(name) or re.search(r"[A-Za-z],?\s+\(?(1[89]|20)\d\d\b", text.partition(">>>")[0])


@pytest.mark.parametrize(
    "name", [pytest.param(n, marks=[pytest.mark.slow] * (n not in QUICK)) for n in PUBLIC]
)
def test_the_example_runs_as_pasted(name, tmp_path, monkeypatch):
    """A reader starts from an empty session with JAX's defaults, and should meet no warning."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("MPLBACKEND", "agg")
    monkeypatch.setenv("JAXFILTER_CACHE", "off")
    text, report = PUBLIC[name].__doc__, []
    example = doctest.DocTestParser().get_doctest(text, {"__name__": "__main__"}, name, None, 0)
    runner = doctest.DocTestRunner(verbose=False, optionflags=doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE)
    with jax.enable_x64("jax_enable_x64" in text), warnings.catch_warnings():
        warnings.filterwarnings("error", category=jf.FilterWarning)
        warnings.filterwarnings("error", category=jf.FitWarning)
        failed = runner.run(example, out=report.append).failed
    if "plots" in text:
        pytest.importorskip("matplotlib.pyplot").close("all")
    assert not failed, "".join(report)
