"""Figures 4.1 and 5.1: one forecast density under grids of errors of several sizes."""

import dataclasses

import jax
import numpy as np

import jaxfilter as jf
from experiments.ng import figures
from experiments.ng.designs import DESIGNS, KNOWN


def density(model, y, points):
    fit = jf.fit(model, y, jf.filters.ErrorGrid(), fixed=KNOWN)
    return {"density": np.exp(jf.forecast(fit.model, y, fit.method).log_prob(points[None])[0])}


def curves(out, name, additions, length):
    """The points, and the density there for each number of masses."""
    design = DESIGNS[name]()
    y = np.asarray(jf.simulate(design.truth, length, key=jax.random.key(0)).observations)
    rough = jf.forecast(design.gaussian, y, design.gaussian_filter)
    points = float(rough.mean[0]) + float(rough.variance[0]) ** 0.5 * np.linspace(-4.5, 4.5, 181)
    found, law = {}, design.unknown.noise
    settings = {name: getattr(law, name) for name in ("span", "flexibility", "tail_decay", "balance")}
    for count in (law.num_points + more for more in additions):
        model = dataclasses.replace(design.unknown, noise=jf.errors.UnknownMasses(count, **settings))
        found[count] = out.kept(density, model, y, points)["density"]
    return points, found


def run(out, names, additions, length):
    for number, volatile in (("4.1", False), ("5.1", True)):
        if own := [name for name in names if name.startswith("volatility") == volatile]:
            found = {name: curves(out, name, additions, length) for name in own}
            out.figure(f"figure{number}", figures.grids, number, found)
