"""Deals a study's unfinished replications out in blocks, and collects and keeps their results."""

import json
import os
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxfilter.batching.resources import Resources
from jaxfilter.studies import fingerprint, records
from jaxfilter.studies.checkpoint import Checkpoint
from jaxfilter.studies.design import Design
from jaxfilter.studies.processes import gather, together
from jaxfilter.studies.records import Block
from jaxfilter.studies.replications import runner_for
from jaxfilter.studies.resumption import Resumption, default_of
from jaxfilter.studies.series import Simulator


def run_study(
    design: Design,
    num_replications: int,
    budget: Resources,
    folder: str | os.PathLike[str] | None,
    advance: Callable[..., None],
) -> list[Block]:
    """The blocks of all replications, in every process. Only the first process touches the checkpoint."""
    rank, processes, total = jax.process_index(), jax.process_count(), len(design.cells) * num_replications
    study, code, checkpoint = "", fingerprint.NO_CODE, None
    with together():
        if folder is not None or processes > 1:
            settings, code = fingerprint.describe(design)
            study = fingerprint.digest(settings)
        if folder is not None and rank == 0:
            checkpoint = Checkpoint(folder, settings, code)
    header = (
        [checkpoint.filters, checkpoint.study, checkpoint.first_rules] if checkpoint else [{}, study, False]
    )
    kept = [json.dumps(header).encode(), *(checkpoint.blocks if checkpoint else ())]
    opening = gather([f"{study} {num_replications}".encode(), *kept])
    if len({messages[0] for messages in opening}) > 1:
        raise ValueError("The processes were given different studies. Call study alike in all, with one key.")
    filters, study, first_rules = json.loads(opening[0][1])
    design = design._replace(first_rules=first_rules)
    blocks = [records.decode(content)[0] for content in opening[0][2:]]
    if blocks and code != fingerprint.NO_CODE:
        # JAX would reuse what it traced before a global was edited, and so agree with the stored results.
        jax.clear_caches()

    names = list(design.estimators)
    todo = [_unfinished(blocks, number, len(design.cells), num_replications) for number in range(len(names))]
    shares = [-(-len(pairs) // processes) for pairs in todo]
    with together():
        simulator = Simulator(design, total, budget)
        runners = [runner_for(simulator, number, name) for number, name in enumerate(names)]
        _require_every_null_tested(design, runners)
        ready = [
            Resumption(simulator, number, blocks, filters).runner(runner, share, budget)
            for number, (name, runner, share) in enumerate(zip(names, runners, shares, strict=True))
        ]
        if checkpoint is not None:
            unnamed = [number for number, name in enumerate(names) if design.estimators[name].method is None]
            checkpoint.begin({names[number]: default_of(ready[number][0], design) for number in unnamed})

    advance(sum(total - len(pairs) for pairs in todo))
    for (runner, size), pairs, share in zip(ready, todo, shares, strict=True):
        if not len(pairs):
            continue
        advance(0, runner.label)
        with together():
            size = size or runner.compile(share, budget)
        size = processes * min(int(messages[0]) for messages in gather([b"%d" % size]))

        def step(steps: int = 1, label: str = runner.label) -> None:
            advance(steps * processes, label)

        for first in range(0, len(pairs), size):
            mine = pairs[first : first + size][rank::processes]
            with together():
                own = [records.encode(runner(mine[:, 0], mine[:, 1], step), study)] if len(mine) else []
                _keep(checkpoint, own)
            contents = [content for messages in gather(own) for content in messages]
            with together():
                _keep(checkpoint, contents[len(own) :])
            blocks += [records.decode(content)[0] for content in contents]
    return blocks


def _require_every_null_tested(design: Design, runners: list[Any]) -> None:
    tested = {name for runner in runners for name in runner.nulls}
    for estimator in design.estimators.values():
        for name, null in (estimator.tests or {}).items():
            if not callable(null) and name not in tested:
                raise ValueError(
                    f"The test {name!r} needs an estimator that fits a model with "
                    f"{', '.join(map(str, null))} free, and none does."
                )


def _keep(checkpoint: Checkpoint | None, contents: list[bytes]) -> None:
    if checkpoint is not None:
        for content in contents:
            checkpoint.add(content)


def _unfinished(blocks: list[Block], estimator: int, num_cells: int, num_replications: int) -> np.ndarray:
    """The cell and the replication of each run that is still to do."""
    done = np.zeros((num_cells, num_replications), bool)
    for block in blocks:
        wanted = (block.replication < num_replications) & (block.estimator == estimator)
        done[block.cell[wanted], block.replication[wanted]] = True
    return np.argwhere(~done)
