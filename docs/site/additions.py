"""What the site adds to Sphinx: a page for each public name, and formulas that need no script."""

import inspect
import re
import shutil
import types
from pathlib import Path

from docutils import nodes
from latex2mathml.converter import convert

import jaxfilter as jf

PAGES = Path(__file__).parents[1] / "api"
SPACES = [name for name in jf.__all__ if isinstance(getattr(jf, name), types.ModuleType)]


def names_in(space):
    """The dotted names, in alphabetical order, of a namespace or with None of the package itself."""
    if space is None:
        return sorted(set(jf.__all__) - set(SPACES), key=str.lower)
    return [f"{space}.{name}" for name in sorted(getattr(jf, space).__all__, key=str.lower)]


def find(name):
    space, _, short = name.rpartition(".")
    return getattr(getattr(jf, space) if space else jf, short)


def page_of(name):
    """Some systems do not tell `Fit` from `fit` in a file's name."""
    return name + ".class" * isinstance(find(name), type)


def summary(name):
    if not callable(thing := find(name)):
        return f"The constraint that a parameter be {thing}."
    return " ".join(inspect.getdoc(thing).split("\n\n")[0].split())


def entry(name):
    space, _, short = name.rpartition(".")
    module = getattr(jf, space).__name__ if space else "jaxfilter"
    title = f"jf.{name}\n{'=' * (len(name) + 3)}\n\n.. currentmodule:: {module}\n\n"
    if not callable(thing := find(name)):
        return title + summary(name) + "\n"
    if not isinstance(thing, type):
        return f"{title}.. autofunction:: {short}\n"
    ours = [base.__name__ for base in thing.__mro__[1:] if not is_own_part(base)]
    again = space and getattr(jf, short, None) is thing
    options = [":members:", f":inherited-members: {', '.join(ours)}", *[":no-index:"] * bool(again)]
    return f"{title}.. autoclass:: {short}\n" + "".join(f"   {option}\n" for option in options)


def is_own_part(base):
    """Whether a base class is private, so that its members have no page but that of its subclass."""
    public = any(find(name) is base for space in (None, *SPACES) for name in names_in(space))
    return base.__module__.startswith("jaxfilter") and not public


def write_reference(app):
    shutil.rmtree(PAGES, ignore_errors=True)
    PAGES.mkdir()
    for space in (None, *SPACES):
        names = names_in(space)
        for name in names:
            (PAGES / f"{page_of(name)}.rst").write_text(entry(name), encoding="utf-8")
        rows = [f"| [`{n}`]({page_of(n)}.rst) | {summary(n).replace('|', '&#124;')} |" for n in names]
        tree = ["```{toctree}", ":hidden:", *(f"{n.rpartition('.')[2]} <{page_of(n)}>" for n in names), "```"]
        lines = [
            f"# jf{f'.{space}' if space else ''}",
            "",
            "| Name | What it is |",
            "| --- | --- |",
            *rows,
            "",
        ]
        (PAGES / f"index-{space or 'jf'}.md").write_text("\n".join([*lines, *tree, ""]), encoding="utf-8")


def link_reference(app, name, source):
    """The one-page reference of the repository becomes the index of those pages."""
    if name == "docs/reference":
        tree = ["```{toctree}", ":maxdepth: 1", *(f"api/index-{space}" for space in ("jf", *SPACES)), "```"]
        source[0] = source[0].partition("\n## ")[0] + "\n".join(["", *tree, ""])


def keep_bars(app, what, name, thing, options, lines):
    """In a docstring's text |x| is an absolute value, and not a substitution."""
    for number, line in enumerate(lines):
        if not line.lstrip().startswith((">>>", "...")):
            lines[number] = re.sub(r"(`[^`]*`)|\|", lambda found: found[1] or r"\|", line)


def formula(display):
    def visit(writer, node):
        writer.body.append(convert(node.astext(), display=display))
        raise nodes.SkipNode

    return visit, None


def setup(app):
    app.connect("builder-inited", write_reference)
    app.connect("autodoc-process-docstring", keep_bars)
    app.connect("source-read", link_reference)
    app.add_html_math_renderer("mathml", formula("inline"), formula("block"))
    return {"parallel_read_safe": True}
