"""Deals a study's unfinished replications out in blocks, and collects and keeps their results."""

import os
from collections.abc import Callable

import jax
import numpy as np

from jaxfilter.batching.resources import Resources
from jaxfilter.studies import fingerprint, records
from jaxfilter.studies.checkpoint import Checkpoint
from jaxfilter.studies.design import Design
from jaxfilter.studies.processes import gather, together
from jaxfilter.studies.records import Block
from jaxfilter.studies.replications import Runner, Simulator


def run_study(
    design: Design,
    num_replications: int,
    budget: Resources,
    folder: str | os.PathLike[str] | None,
    advance: Callable[..., None],
) -> list[Block]:
    """The blocks of all replications, in every process. Only the first process touches the checkpoint."""
    rank, processes, total = jax.process_index(), jax.process_count(), len(design.cells) * num_replications
    study, checkpoint = "", None
    with together():
        simulator = Simulator(design, total, budget)
        runners = [Runner(simulator, number, name) for number, name in enumerate(design.estimators)]
        if folder is not None or processes > 1:
            settings, code = fingerprint.describe(design)
            study = fingerprint.digest(settings)
        if folder is not None and rank == 0:
            checkpoint = Checkpoint(folder, settings, code)
    opening = gather([f"{study} {num_replications}".encode(), *(checkpoint.blocks if checkpoint else ())])
    if len({messages[0] for messages in opening}) > 1:
        raise ValueError("The processes were given different studies. Call study alike in all, with one key.")
    blocks = [records.decode(content)[0] for content in opening[0][1:]]

    todo = [
        _unfinished(blocks, number, len(design.cells), num_replications) for number in range(len(runners))
    ]
    advance(sum(total - len(pairs) for pairs in todo))
    for runner, pairs in zip(runners, todo, strict=True):
        if not len(pairs):
            continue
        advance(0, runner.label)
        with together():
            size = runner.compile(-(-len(pairs) // processes), budget)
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
