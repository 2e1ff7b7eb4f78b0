"""The public interface as data. `python -m tests.interface.surface` adds new names to the record.

It also rewrites docs/reference.md and the table in docs/filters.md. It never changes
what the record already promises.
"""

import dataclasses
import inspect
import json
import re
import types
from pathlib import Path

import typer

import jaxfilter as jf
from jaxfilter.cli.app import app
from jaxfilter.forecasting.regions import Region
from jaxfilter.forecasting.scores import Scores
from jaxfilter.learning import paths

RECORD = Path(__file__).with_name("released.json")
REFERENCE = Path(__file__).parents[2] / "docs" / "reference.md"
FILTERS = REFERENCE.with_name("filters.md")
# Classes that users receive from methods, and never need to name.
_RETURNED = {"returned.Path": paths.Path, "returned.Region": Region, "returned.Scores": Scores}
_BUILT_BY_AUTHORS = ("Affine", "GaussianBelief", "Need", "Particles", "Step", "WholeSeries")


def exported():
    """Every public object by its dotted name."""
    top = {name: getattr(jf, name) for name in jf.__all__}
    spaces = {name: found for name, found in top.items() if isinstance(found, types.ModuleType)}
    inner = {f"{space}.{name}": getattr(m, name) for space, m in spaces.items() for name in m.__all__}
    return {name: found for name, found in top.items() if name not in spaces} | inner | _RETURNED


def members(cls):
    """The public methods, properties and fields that our code gives a class, but not a public base of it."""
    public = [other for other in exported().values() if isinstance(other, type) and other is not cls]
    inherited = {name for base in public if issubclass(cls, base) for name in dir(base)}
    ours = [base for base in reversed(cls.__mro__) if base.__module__.startswith("jaxfilter")]
    names = [name for base in ours for name in (*vars(base).get("__annotations__", ()), *vars(base))]
    return [name for name in dict.fromkeys(names) if not name.startswith("_") and name not in inherited]


def _argument(parameter):
    stars = {parameter.VAR_POSITIONAL: "*", parameter.VAR_KEYWORD: "**"}.get(parameter.kind, "")
    if parameter.default is parameter.empty:
        return stars + parameter.name
    plain = isinstance(parameter.default, bool | int | float | str | tuple | None)
    return f"{parameter.name}={parameter.default!r}" if plain else f"{parameter.name}=..."


def signature(thing):
    """The arguments of a callable, with '*' before those that must be named; None for anything else."""
    if not callable(thing) or (isinstance(thing, type) and issubclass(thing, BaseException)):
        return None
    found = [p for p in inspect.signature(thing).parameters.values() if p.name != "self" and p.name[0] != "_"]
    by_place = [_argument(p) for p in found if p.kind < p.KEYWORD_ONLY]
    by_name = [_argument(p) for p in found if p.kind >= p.KEYWORD_ONLY]
    return by_place + ["*"] * bool(by_name) + by_name


def is_result(thing):
    """Whether users only receive instances of this class, so that its constructor is no promise."""
    built = (jf.Model, jf.Filter, jf.Estimator, jf.distributions.Distribution, jf.learners.RelativeNormal)
    own = thing in [getattr(jf.extend, name) for name in _BUILT_BY_AUTHORS] or any(
        word in getattr(thing, "__module__", "") for word in (".models", ".learning.", ".distributions")
    )
    made = isinstance(thing, type) and (issubclass(thing, built) or own)
    return isinstance(thing, type) and (not made or thing in (jf.Learning, jf.ModelChoice, paths.Path))


def surface():
    """The arguments of each public name, member, command and flag; None where there are none."""
    found = {}
    for name, thing in exported().items():
        found[name] = None if is_result(thing) else signature(thing)
        for member in members(thing) if isinstance(thing, type) else ():
            value = getattr(thing, member, None)
            found[f"{name}.{member}"] = signature(value) if inspect.isroutine(value) else None
    for name, command in typer.main.get_command(app).commands.items():
        positional = [p.name.upper() for p in command.params if p.param_type_name == "argument"]
        found[f"jaxfilter {name}"] = positional
        flags = [flag for p in command.params for flag in (*p.opts, *p.secondary_opts) if flag[0] == "-"]
        found |= {f"jaxfilter {name} {flag}": None for flag in flags}
    return found


def breaks(old, new):
    """Whether a call that the arguments `old` allowed could fail, or mean something else, under `new`."""
    if old is None or new is None:
        return old != new
    # An argument that had to be given may gain a default.
    new = [name if (name := argument.partition("=")[0]) in old else argument for argument in new]
    old_places, new_places = (given[: given.index("*")] if "*" in given else given for given in (old, new))
    required = any("=" not in argument and argument[0] != "*" for argument in set(new) - set(old))
    return new_places[: len(old_places)] != old_places or bool(set(old) - set(new) - {"*"}) or required


def reference():
    """The text of docs/reference.md."""
    lines = [
        "# Reference",
        "",
        "Every public name, after `import jaxfilter as jf`. `help()` gives the arguments' meanings.",
    ]
    lines += [
        "These, their members and the command line keep working in later releases. All else is private."
    ]
    space = None
    for name, thing in sorted(
        exported().items(), key=lambda item: (item[0].rpartition(".")[0], item[0].swapcase())
    ):
        prefix, _, short = f"jf.{name}".rpartition(".")
        if prefix != space:
            lines += [
                "",
                f"## {prefix.replace('jf.returned', 'Returned by methods')}",
                "",
                "| Name | What it is |",
                "| --- | --- |",
            ]
        space, arguments = prefix, None if is_result(thing) else signature(thing)
        if arguments and arguments[0][0] == "*" != arguments[0]:
            arguments = [argument for argument in arguments if argument != "*"]
        text = " ".join(inspect.getdoc(thing).split("\n\n")[0].split()).replace("|", "\\|")
        if dataclasses.is_dataclass(thing) and not isinstance(thing, type):
            text = f"The constraint that a parameter be {thing}."
        shown = (
            [m for m in members(thing) if not any(a.partition("=")[0] == m for a in arguments or ())]
            if isinstance(thing, type)
            else []
        )
        text += f" Members: {', '.join(f'`{member}`' for member in shown)}." * bool(shown)
        lines.append(f"| `{short}{'' if arguments is None else '(' + ', '.join(arguments) + ')'}` | {text} |")
    return "\n".join(lines) + "\n"


def filter_table():
    """The table in docs/filters.md, from what each filter declares."""
    lines = ["| Filter | Needs | Likelihood | Smoother |", "| --- | --- | --- | --- |"]
    for name in jf.filters.__all__:
        method = getattr(jf.filters, name)()
        needs = "; ".join(need.phrase for need in method.needs) or "nothing"
        traits = ["Random" if method.random else "Deterministic", "smooth" if method.smooth else "with jumps"]
        traits += ["unbiased" if method.random else "exact"] * method.unbiased
        cells = [
            f"`{name}`",
            needs[0].upper() + needs[1:],
            ", ".join(traits),
            f'`"{method.smoothers[0].name}"`',
        ]
        lines.append(f"| {' | '.join(cells)} |")
    return "\n".join(lines) + "\n"


def filters_page():
    """The text of docs/filters.md, with its table up to date."""
    return re.sub(r"\| Filter \| Needs .*\n(\|.*\n)+", filter_table(), FILTERS.read_text(encoding="utf-8"))


def name_of(entry):
    return entry.partition("#")[0]


def additions(record, present):
    """The entries that `record` lacks. None is ever altered: a signature that grew is added as `name#2`."""
    found = {}
    for name, new in present.items():
        known = [old for entry, old in record.items() if name_of(entry) == name]
        if new not in known and not any(breaks(old, new) for old in known):
            found[f"{name}#{len(known) + 1}" if known else name] = new
    return found


if __name__ == "__main__":
    record = json.loads(RECORD.read_text()) if RECORD.exists() else {}
    record |= additions(record, surface())
    RECORD.write_text(
        "{\n" + ",\n".join(f"{json.dumps(k)}: {json.dumps(v)}" for k, v in sorted(record.items())) + "\n}\n"
    )
    REFERENCE.write_text(reference(), encoding="utf-8")
    FILTERS.write_text(filters_page(), encoding="utf-8")
