"""Finds the runner that made an estimator's stored results, with the filter that the default chose then."""

import ast
import contextlib
import copy
import dataclasses
from collections.abc import Iterator, Sequence
from typing import Any

from jaxfilter.batching.resources import Resources
from jaxfilter.core.structure import describe
from jaxfilter.engine.filter import Filter
from jaxfilter.inference import selection
from jaxfilter.studies.checkpoint import KEPT, CheckpointError
from jaxfilter.studies.design import Design, is_rival
from jaxfilter.studies.recomputation import Sample, nudged_simulators
from jaxfilter.studies.records import Block
from jaxfilter.studies.replications import Runner, runner_for
from jaxfilter.studies.series import Simulator


def default_of(runner: Runner, design: Design) -> str | None:
    """The runner's filter as text, with every setting; or the one that its statistic would get by default."""
    try:
        method = runner.method or selection.choose(None, describe(runner.model, design.inputs))
    except (ValueError, TypeError):
        return None  # A statistic may study a model that no filter serves.
    return _spelled(method)


def _spelled(value: Any) -> str:
    if not isinstance(value, Filter):
        return repr(value)
    settings = (f"{f.name}={_spelled(getattr(value, f.name))}" for f in dataclasses.fields(value) if f.init)
    return f"{type(value).__name__}({', '.join(settings)})"


def _parsed(text: str | None) -> Filter | None:
    """The library's filter that `text` spells, if any. Nothing in it is executed."""
    classes = {cls.__name__: cls for cls in selection.FILTERS}

    def value(node: Any) -> Any:
        if not isinstance(node, ast.Call):
            return ast.literal_eval(node)
        return classes[ast.unparse(node.func)](**{str(item.arg): value(item.value) for item in node.keywords})

    try:
        found = value(ast.parse(text or "", mode="eval").body)
    except (SyntaxError, ValueError, KeyError, TypeError):
        return None
    return found if isinstance(found, Filter) else None


class Resumption:
    """One estimator of a study, with its `blocks` so far and the checkpoint's record of `filters`."""

    def __init__(
        self,
        simulator: Simulator,
        number: int,
        blocks: Sequence[Block],
        filters: dict[str, str | None] | None,
    ) -> None:
        self._simulator, self._number, self._released = simulator, number, filters is None
        self._name, self._estimator = list(simulator.design.estimators.items())[number]
        self._recorded = _parsed((filters or {}).get(self._name))
        self._blocks = [block for block in blocks if block.estimator == number]

    def runner(self, today: Runner, count: int, budget: Resources) -> tuple[Runner, int | None]:
        """The runner to go on with; and its size of block, if it had to be compiled for `count` more runs."""
        if not self._blocks:
            keeps = self._recorded is not None and today.method is not None
            return self._build(self._simulator, self._recorded, False) if keeps else today, None
        sample = Sample(self._blocks, bool(self._estimator.fit))
        tried: list[tuple[tuple[Filter | None, bool], Runner, int, Block]] = []
        count = max(count, len(sample.cell))
        for choice in self._choices(today):
            # The first choice must work. The others are guesses, which the statistic may refuse.
            with contextlib.suppress(*[ValueError] * bool(tried)):
                runner = self._build(self._simulator, *choice)
                size = runner.compile(count, budget)
                tried.append((choice, runner, size, found := sample.again(runner)))
                if sample.difference(found) is None:
                    return runner, size
        simulators = nudged_simulators(self._simulator.design, len(sample.cell), budget)
        for choice, runner, size, found in tried:
            disturbed = []
            for simulator in simulators:
                # A parameter at the lower end of its range cannot be nudged.
                with contextlib.suppress(ValueError):
                    other = self._build(simulator, *choice)
                    other.compile(count, budget)
                    disturbed.append(sample.again(other))
            if sample.difference(found, disturbed) is None:
                return runner, size
        raise CheckpointError(
            f"The checkpoint belongs to a different study: computed again with {self._blocks[0].label}, "
            f"{sample.difference(tried[0][3])}. So the code of the model or the statistic, something that it "
            "reads, or a library has changed, or the statistic draws random numbers that do not come from "
            f"trial.key. Undo that change, or name another folder. {KEPT}"
        )

    def _choices(self, today: Runner) -> Iterator[tuple[Filter | None, bool]]:
        """Each filter that may have made the blocks, likeliest first, and whether to run it as released."""
        named = self._estimator.method
        # The first release recorded no filter, but labelled the blocks of an unnamed estimator with it.
        known = named or self._recorded or (None if self._name else _parsed(self._blocks[0].label))
        # Today's default may take a shortcut that the same filter, when named, does not.
        as_today = known is None or (named is None and known == today.method)
        if today.method is None or (as_today and not self._released):
            yield None, False
        likeliest = [] if today.method is None else [today.method]
        for method in [known] if known else dict.fromkeys(likeliest + self._others(today)):
            if self._released:
                yield method, True
            yield method, False

    def _others(self, today: Runner) -> list[Filter]:
        try:
            structure = describe(today.model, self._simulator.design.inputs)
        except (ValueError, TypeError):
            return []
        return [method.specialise(structure) for method in selection.able_filters(structure)]

    def _build(self, simulator: Simulator, method: Filter | None, released: bool) -> Runner:
        if not released or method is None or is_rival(method):
            return runner_for(simulator, self._number, self._name, method)
        # Its studies kept a filter that doubted its accuracy, as if it were named, and the default penalty.
        simulator, design = copy.copy(simulator), simulator.design
        own = {self._name: dataclasses.replace(self._estimator, method=method._as_released())}
        simulator.design = design._replace(estimators=design.estimators | own)
        runner = Runner(simulator, self._number, self._name)
        runner.label, runner.chooses_penalty = self._blocks[0].label, False
        return runner
