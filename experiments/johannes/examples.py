"""Figures 1 and 5: the learning of four parameters from one simulated series."""

import dataclasses

import jax
import numpy as np

import jaxfilter as jf
from experiments.johannes import choice, figures, simulations
from experiments.tables import single
from jaxfilter.learning.learners import ParticleLearning

EXAMPLES = {
    1: ("Laplace noise", simulations.MODEL, simulations.PRIORS, 500),
    5: (
        "L^p noise, p = 1.2",
        dataclasses.replace(choice.MODEL, noise=choice.LAWS["p = 1.2"]),
        choice.PRIORS,
        300,
    ),
}
ENDS = np.array([0.025, 0.5, 0.975])


def posteriors(model, priors, length, particles):
    """Each parameter's quantiles over time, and its draws at the end."""
    series, key = jax.random.split(jax.random.key(0))
    y = jf.simulate(model, length, key=series).observations
    fixed = [name for name in model.params if name not in priors]
    result = jf.learn(model, y, ParticleLearning(particles), key=key, priors=priors, fixed=fixed)
    return {
        "paths": [result.params[name].quantile(ENDS) for name in priors],
        "draws": [result.samples[name] for name in priors],
    }


def run(out, particles):
    rows = []
    for number, (title, model, priors, length) in EXAMPLES.items():
        found = out.kept(posteriors, model, priors, length, particles)
        truths = {name: model.params[name] for name in priors}
        for (name, truth), path in zip(truths.items(), found["paths"], strict=True):
            labels = {"figure": number, "parameter": name, "truth": float(truth)}
            rows += [
                labels | {"quantity": f"{p:.1%}", **single(v)} for p, v in zip(ENDS, path[-1], strict=True)
            ]
        out.figure(f"figure{number}", figures.learning, f"Figure {number}: {title}", truths, found)
    out.table("examples", f"Figures 1 and 5: the last posteriors, from {particles} particles", rows)
