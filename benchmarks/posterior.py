"""The whole cost of a posterior in a new process, beside stochvol; and particle MCMC beside particles."""

import json
import time

import jax
import numpy as np

import jaxfilter as jf
from benchmarks.cases import models
from benchmarks.harness import MissingPeer, apart, pound, report, run_peer, run_r
from benchmarks.peers.pmmh import LENGTH, PRIORS
from benchmarks.peers.volatility import BETA, PHI, SIGMA
from experiments.tools import data_file
from jaxfilter import distributions as dist
from jaxfilter.inference.bayes.posterior import _arviz

PARTICLES, EFFECTIVE, THEIR_DRAWS = 128, 10_000, 200_000
VOLATILITY = {"plain": jf.models.StochasticVolatility, "leverage": jf.models.LeverageVolatility}


def least_effective(draws):
    return min(float(_arviz().ess(np.reshape(values, (4, -1)))) for values in draws.values())


def ours(name, num_samples):
    """The processor seconds since this process began, and the draws."""
    key, settings = jax.random.key(0), {"num_samples": num_samples}
    if name == "van":
        case, priors = models.van(), {"scale": dist.HalfNormal(1.0)}
        found = jf.sample_posterior(
            case.start, case.y, key=key, inputs=case.inputs, priors=priors, **settings
        )
    else:
        found = jf.sample_posterior(VOLATILITY[name], pound(), key=key, **settings)
    return time.process_time(), {name: draws.ravel().tolist() for name, draws in found.samples.items()}


def furthest(draws, others):
    """The largest gap between two runs' means, in posterior deviations."""
    return max(abs(np.mean(draws[name]) - np.mean(others[name])) / np.std(others[name]) for name in draws)


def volatility(name):
    seconds, draws = apart(ours, name, 3500, cache=False)
    print(f"  ours: {least_effective(draws):.0f} effective draws in {seconds:.1f} s")
    seconds *= max(1, EFFECTIVE / least_effective(draws))
    label, file = f"Volatility, {name}, {EFFECTIVE} effective draws", data_file("gbp_usd_daily.csv").resolve()
    try:
        found = run_r("stochvol", "stochvol", file, THEIR_DRAWS, int(name == "leverage"))
    except MissingPeer as reason:
        return report(label, f"{seconds:.0f} s; no comparison, because {reason}", "half of stochvol's time")
    size = least_effective(found["draws"])
    gap = furthest(draws, found["draws"])
    print(
        f"  stochvol: {size:.0f} in {found['seconds']:.1f} s, with means within {gap:.2f} deviations of ours"
    )
    return report(label, f"{seconds / (found['seconds'] * EFFECTIVE / size):.2f} of stochvol's time", "0.5")


def van():
    seconds, draws = apart(ours, "van", 320, cache=False)
    # With one parameter, quadrature is the longest of runs.
    case, grid = models.van(), np.linspace(0, 0.15, 301)[1::2]
    logs = jf.likelihood_grid(case.model, case.y, inputs=case.inputs, grid={"scale": grid}).values
    weights = np.asarray(jax.nn.softmax(logs - grid**2 / 2))
    gap = abs(np.mean(draws["scale"]) - weights @ grid) / np.sqrt(np.cov(grid, aweights=weights, ddof=0))
    measured = f"{least_effective(draws):.0f} in {seconds:.1f} s, with the mean off by {gap:.2f} deviations"
    report("Van, effective draws", measured, "1000 in 30 s, 0.1")


def particle_mcmc():
    families = {"phi": dist.Beta, "sigma": dist.Gamma, "beta": dist.Gamma}
    priors = {name: families[name](*PRIORS[name]) for name in PRIORS}
    model, method = jf.models.StochasticVolatility(PHI, SIGMA, BETA), jf.filters.Bootstrap(PARTICLES)
    began = time.perf_counter()
    posterior = jf.sample_posterior(
        model, pound()[:LENGTH], method, key=jax.random.key(0), priors=priors, num_samples=2000
    )
    seconds, size = time.perf_counter() - began, min(posterior.ess.values())
    print(f"  ours, compilation and warm-up included: {size:.0f} effective samples in {seconds:.1f} s")

    covariance = np.cov([posterior.samples[name].ravel() for name in sorted(PRIORS)])
    chain, their_seconds = run_peer("particles", "pmmh", PARTICLES, 2500, json.dumps(covariance.tolist()))
    theirs = min(float(_arviz().ess(np.reshape(draws, (2, -1)))) for draws in chain.values())
    print(f"  particles, already tuned: {theirs:.0f} effective samples in {their_seconds:.1f} s")
    report("Effective samples a second", f"{size / seconds / (theirs / their_seconds):.1f} times", "3")


def main():
    jax.config.update("jax_enable_x64", True)
    for name in VOLATILITY:
        volatility(name)
    van()
    particle_mcmc()
