"""The commands. Each checks what it can without JAX, and only then imports its job."""

from pathlib import Path
from typing import Annotated

import typer
from typer import Argument, Option

import jaxfilter
from jaxfilter.cli import options, runtime
from jaxfilter.cli.destinations import check_destinations
from jaxfilter.cli.options import Estimation, Inputs, Output, Reading, Sampling, Source, with_groups

app = typer.Typer(
    add_completion=False,
    rich_markup_mode=None,
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 110},
)


@app.callback(invoke_without_command=True)
def _root(
    context: typer.Context,
    version: Annotated[bool, Option("--version", help="Show the version and exit.")] = False,
) -> None:
    """Fit non-linear, non-Gaussian state-space models.

    Start with `jaxfilter demo`, or with `jaxfilter fit data.csv --model local-level`.
    """
    if version or context.invoked_subcommand is None:
        print(f"jaxfilter {jaxfilter.__version__}" if version else context.get_help())
        raise typer.Exit


@app.command()
def models(
    name: Annotated[
        str | None, Argument(metavar="[NAME]", help="A model, a part or a filter to describe.")
    ] = None,
) -> None:
    """List the models and filters, or describe one."""
    from jaxfilter.cli import listing

    print(listing.everything() if name is None else listing.details(name))


@app.command()
@with_groups
def fit(
    *,
    model: options.ModelName = None,
    load: options.Load = None,
    save: options.Save = None,
    output: Output,
    level: options.Level = 0.95,
    estimation: Estimation,
    source: Source,
) -> None:
    """Fit a model by maximum likelihood. The plot shows its residuals."""
    data = runtime.begin(source, [model], load, output, save)
    from jaxfilter.cli import estimating

    estimating.fit(estimating.Task.of(data, model, load, estimation), level, output, save)


@app.command()
@with_groups
def sample(
    *,
    model: options.ModelName = None,
    load: options.Load = None,
    save: Annotated[Path | None, Option(metavar="FILE", help="Keep the posterior, for jf.load.")] = None,
    output: Output,
    level: options.Level = 0.95,
    sampling: Sampling,
    start: options.Start = None,
    fix: options.Fix = None,
    filter_name: options.FilterName = None,
    particles: options.Particles = None,
    seed: options.Seed = 0,
    source: Source,
) -> None:
    """Draw from the posterior of the parameters. The table holds the draws, and the plot their pairs."""
    data = runtime.begin(source, [model], load, output, save)
    from jaxfilter.cli import estimating
    from jaxfilter.cli import sampling as job

    task = estimating.Task.of(data, model, load, Estimation(start, fix, filter_name, particles, seed))
    job.sample(task, model, sampling, level, output, save)


def _states_command(verb: str, description: str) -> None:
    @app.command(verb, help=description)
    @with_groups
    def command(
        *,
        model: options.ModelName = None,
        load: options.Load = None,
        refit: options.Refit = None,
        series: options.Series = None,
        output: Output,
        level: options.Level = 0.95,
        estimation: Estimation,
        source: Source,
    ) -> None:
        data = runtime.begin(source, [model], load, output)
        from jaxfilter.cli import estimating, states

        task = estimating.Task.of(data, model, load, estimation, load is None if refit is None else refit)
        states.estimate_states(verb, task, series or [], level, output)


_states_command("filter", "Estimate each state from the observations up to its time.")
_states_command("smooth", "Estimate each state from all of the observations.")


@app.command()
@with_groups
def forecast(
    *,
    model: options.ModelName = None,
    horizon: Annotated[
        int | None, Option(metavar="H", min=1, max=100_000, help="How many periods to forecast.")
    ] = None,
    at: Annotated[
        list[str] | None, Option(metavar="TIME", help="In continuous time, a date to forecast; repeatable.")
    ] = None,
    unlog: Annotated[bool, Option("--unlog", help="With --log, forecast in the original units.")] = False,
    load: options.Load = None,
    refit: options.Refit = None,
    output: Output,
    level: options.Level = 0.95,
    estimation: Estimation,
    source: Source,
) -> None:
    """Forecast the observations. Future inputs come from the rows after the last observation."""
    if (horizon is None) == (not at):
        raise ValueError("Give --horizon, or for a model in continuous time --at, but not both.")
    done, horizon = source.transforms, horizon or len(at or ())
    if unlog and not (done.log and done.scale > 0 and not done.difference and not done.demean):
        raise ValueError("--unlog needs --log, and cannot undo --difference, --demean or a negative --scale.")
    data = runtime.begin(source, [model], load, output, horizon=horizon)
    from jaxfilter.cli import estimating, states

    task = estimating.Task.of(data, model, load, estimation, load is None if refit is None else refit)
    states.forecast(task, horizon, at, unlog, level, output)


@app.command()
@with_groups
def simulate(
    *,
    file: options.InputFile = None,
    model: options.ModelName = None,
    values: options.Values = None,
    load: options.Load = None,
    length: options.Length = None,
    seed: options.Seed = 0,
    states: Annotated[bool, Option("--states", help="Report the states too.")] = False,
    output: Output,
    inputs: Inputs,
    reading: Reading,
) -> None:
    """Draw a series from a model."""
    design = runtime.begin_simulation(file, inputs, reading, length, model, load, output)
    from jaxfilter.cli import simulating

    simulating.simulate(design, model, load, values or [], seed, states, output)


@app.command()
@with_groups
def compare(*, model: options.ModelNames, output: Output, estimation: Estimation, source: Source) -> None:
    """Fit several models to the same data, and rank them."""
    if len(model) < 2:
        raise ValueError("Give --model at least twice, once for each model to compare.")
    data = runtime.begin(source, model, None, output)
    from jaxfilter.cli import comparing

    comparing.compare(data, model, estimation, output)


@app.command()
@with_groups
def study(
    *,
    file: options.InputFile = None,
    model: options.ModelName = None,
    values: options.Values = None,
    load: options.Load = None,
    length: options.Length = None,
    plan: options.Plan,
    output: Output,
    inputs: Inputs,
    reading: Reading,
) -> None:
    """Simulate and fit many times, for bias, error and coverage."""
    design = runtime.begin_simulation(file, inputs, reading, length, model, load, output)
    runtime.use_cores(plan.devices)
    from jaxfilter.cli import simulating

    simulating.study(design, model, load, values or [], plan, output)


@app.command()
def demo(
    plot: Annotated[Path, Option(metavar="FILE", help="Where to save the plot.")] = Path(
        "gdp_volatility.png"
    ),
    particles: options.Particles = None,
    seed: options.Seed = 0,
) -> None:
    """Fit stochastic volatility to US GDP growth and plot it."""
    check_destinations(Output(plot=plot), None, [])
    runtime.configure_jax()
    from jaxfilter.cli import demonstration

    demonstration.demo(plot, particles, seed)
