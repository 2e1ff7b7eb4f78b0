"""The commands `simulate` and `study`."""

import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import jax
import numpy as np

import jaxfilter as jf
from jaxfilter.cli import building, messages
from jaxfilter.cli.estimating import model_facts
from jaxfilter.cli.expressions import read_assignments
from jaxfilter.cli.named_inputs import with_named_inputs
from jaxfilter.cli.options import Output, Plan
from jaxfilter.cli.output import aligned, check_size, deliver
from jaxfilter.cli.series import Design
from jaxfilter.core.arguments import as_inputs, as_model
from jaxfilter.core.context import unit_of
from jaxfilter.core.parameters import require_names
from jaxfilter.core.structure import describe
from jaxfilter.core.timing import with_gaps
from jaxfilter.plots import canvas

_MOST_PANELS = 8
_UNITS = {"": 1, "k": 10**3, "m": 10**6, "g": 10**9, "t": 10**12}


def simulate(
    design: Design,
    text: str | None,
    load: Path | None,
    values: Sequence[str],
    seed: int,
    states: bool,
    output: Output,
) -> None:
    """Draw one series."""
    check_size(output, len(design.index))
    origin = building.read_origin(text, load)
    design = with_named_inputs(design, origin)
    model = building.build_model(origin, read_assignments("--set", values, origin.own), "--set")
    building.require_inputs_used(model, design.inputs)
    with messages.dating(design.index):
        drawn = jf.simulate(model, len(design.index), key=jax.random.key(seed), inputs=_timed(model, design))
    table = drawn.to_frame().set_axis(design.index)
    if not (finite := np.isfinite(table).all(axis=1)).all():
        raise ValueError(
            f"The simulation is not finite from row {np.argmin(finite) + 1}. Look for an explosive model, "
            "or a scale that is not positive."
        )
    table = table if states else table.filter(like="observation")

    def draw() -> Any:
        axes = canvas.stack(min(table.shape[1], _MOST_PANELS))
        for ax, name in zip(axes, table, strict=False):
            ax.plot(canvas.times(ax, table.index), table[name], color=canvas.BLUE, linewidth=0.9)
            ax.set_ylabel(name)
            ax.label_outer()
        return axes

    deliver(table, model_facts(model), output, draw)


def study(
    design: Design, text: str | None, load: Path | None, values: Sequence[str], plan: Plan, output: Output
) -> None:
    """Simulate and fit in each cell of a grid."""
    memory = None if plan.memory is None else _bytes(plan.memory)
    if plan.devices is not None and plan.devices > jax.local_device_count():
        raise ValueError(f"--devices is {plan.devices}, but there are only {jax.local_device_count()}.")
    origin = building.read_origin(text, load)
    design = with_named_inputs(design, origin)
    grid = read_assignments("--grid", plan.grid or [], origin.own)
    grid = {name: cells if isinstance(cells, list) else [cells] for name, cells in grid.items()}
    if empty := [name for name, cells in grid.items() if not cells]:
        raise ValueError(f"--grid {empty[0]} needs at least one value.")
    truth = read_assignments("--set", values, origin.own)
    if both := sorted(set(truth) & set(grid)):
        raise ValueError(f"{both[0]} is in both --set and --grid.")
    model = building.build_model(origin, truth | {name: cells[0] for name, cells in grid.items()}, "--set")
    building.require_inputs_used(model, design.inputs)
    fixed = [name.replace("-", "_") for name in plan.fix or []]
    if any("=" in name for name in fixed):
        raise ValueError(
            "In a study --fix takes only a name, and holds it at the value from --set or --grid."
        )
    require_names(model, fixed, "--fix")
    fixed += [
        name
        for name in (origin.fit.fixed if origin.fit else ())
        if name in model.params and name not in fixed
    ]

    structure = describe(as_model(model), as_inputs(design.inputs, len(design.index)))
    saved = origin.fit.method if origin.fit else None
    named = {n: building.build_filter(n, plan.particles, structure, saved) for n in plan.filter_names or []}
    table = jf.study(
        model,
        len(design.index),
        named or building.build_filter(None, plan.particles, structure, saved),
        key=jax.random.key(plan.seed),
        inputs=_timed(model, design),
        grid=grid or None,
        num_replications=plan.replications,
        fixed=fixed,
        level=plan.level,
        raw=plan.raw,
        checkpoint=plan.checkpoint,
        memory=memory,
        devices=plan.devices,
    )
    if (table["failed"] if plan.raw else table["failures"]).any():
        messages.warn("Some replications failed, and are left out of averages. --raw gives each one's cause.")
    facts = model_facts(model) | {"length": len(design.index), "replications": plan.replications}
    deliver(table, facts, output, lambda: jf.plots.study(table), None if plan.raw else aligned(table, ".4g"))


def _timed(model: jf.Model, design: Design) -> Any:
    """The inputs, with the gaps if the model reads them. Without a file the times are 1, 2, ..."""
    return with_gaps(model, design.inputs, design.index) if unit_of(model) else design.inputs


def _bytes(text: str) -> int:
    if not (found := re.fullmatch(r"(\d+\.?\d*(?:e\d\d?)?) ?([kmgt]?)(i?)b?", text.strip().lower())):
        raise ValueError(f"--memory takes a size such as 500MB or 2GB, not {text!r}.")
    return int(float(found[1]) * (1024 ** list(_UNITS).index(found[2]) if found[3] else _UNITS[found[2]]))
