"""The command `sample`."""

import dataclasses
from pathlib import Path

import jaxfilter as jf
from jaxfilter.cli import building, messages
from jaxfilter.cli.estimating import Task, model_facts
from jaxfilter.cli.expressions import read_assignments
from jaxfilter.cli.options import Output, Sampling
from jaxfilter.cli.output import check_size, deliver
from jaxfilter.cli.series import as_flags
from jaxfilter.storage.documents import write_document

_FACTS = (
    *("sampler", "ess", "r_hat", "divergences", "tail_index"),
    *("log_marginal_likelihood", "log_marginal_likelihood_error", "default_priors", "notes"),
)
_MOST_PLOTTED = 8


def sample(
    task: Task, model: str | None, settings: Sampling, level: float, output: Output, save: Path | None
) -> None:
    """Sample, and report the summary. The table holds the draws."""
    if not task.estimate:
        raise ValueError("Every parameter is fixed, so there is nothing to sample.")
    check_size(output, settings.chains * settings.samples)
    priors = read_assignments("--prior", settings.prior or [], building.read_origin(model).own)
    result = task.run(
        jf.sample_posterior,
        priors=priors,
        fixed=task.fixed,
        num_samples=settings.samples,
        num_warmup=settings.warmup,
        num_chains=settings.chains,
        sampler=settings.sampler,
        progress=settings.progress,
    )
    notes = tuple(messages.for_shell(note, task.data.y.index) for note in result.notes)
    shown, table = dataclasses.replace(result, notes=notes), result.to_frame()
    facts = model_facts(result.model, result.method) | {name: getattr(shown, name) for name in _FACTS}

    def draw() -> object:
        return jf.plots.pairs(result, parameters=list(table)[:_MOST_PLOTTED])

    try:
        if save is not None:
            write_document(result, save, {"transforms": as_flags(task.data.transforms)})
    finally:
        deliver(table.reset_index(allow_duplicates=True), facts, output, draw, shown.summary(level))
    for note in notes if output.as_json else ():
        messages.warn(note)
    if save is not None:
        messages.say(f"Saved {save}")
