"""Example 2, Table 3 and Figure 1: the growth model's likelihood."""

import jax
import numpy as np

import jaxfilter as jf
from experiments.dejong import figures
from experiments.dejong.replicate import compared, log_likelihood
from experiments.tables import single
from jaxfilter.filters.eis import EIS
from jaxfilter.models.growth import StochasticGrowth

MODEL = StochasticGrowth()


def series(length, seed=0):
    return jf.simulate(MODEL, length, key=jax.random.key(seed)).observations


def _eis(draws):
    return EIS(draws, predictive="constant-weight", num_nodes=100)


def likelihood_table(out, options):
    """Table 3. Efficiency is relative to the first row."""
    counts = [options.particles] if options.particles else [20_000, 100_000]
    methods = {("bootstrap", n): jf.filters.Bootstrap(n) for n in counts}
    methods |= {("EIS", n): _eis(n) for n in ([200] if options.quick else [200, 1000])}
    y = series(100)
    rows = compared(out, ["table3"], MODEL, y, methods, options, ("bootstrap", counts[0]))
    spread = jf.filter(MODEL, y, _eis(200), key=jax.random.key(1000)).beliefs.weight_spread
    rows.append({"filter": "EIS", "N": 200, "quantity": "largest weight spread", **single(spread.max())})
    out.table("table3", "Table 3: the growth model's log-likelihood", rows)


def along_alpha(out, options):
    """Figure 1, with one key. The product of alpha and beta and the other parameters stay at the truth."""
    y, alphas, particles = series(100), np.linspace(0.29, 0.37, 61), options.particles or 20_000
    models = [MODEL.replace(alpha=alpha, beta=MODEL.alpha * MODEL.beta / alpha) for alpha in alphas]
    methods = {
        f"bootstrap, {particles} particles": jf.filters.Bootstrap(particles),
        "EIS, 200 draws": _eis(200),
    }
    curves = {
        name: [float(log_likelihood(model, y, method, jax.random.key(0))) for model in models]
        for name, method in methods.items()
    }
    out.figure("figure1", figures.along_alpha, alphas, curves)
