"""Effective samples a second of particle MCMC, beside the PMMH of particles, on 300 pound/dollar returns."""

import json
import time

import jax
import numpy as np

import jaxfilter as jf
from benchmarks.harness import pound, report, run_peer
from benchmarks.peers.pmmh import LENGTH, PRIORS
from benchmarks.peers.volatility import BETA, PHI, SIGMA
from jaxfilter import distributions as dist

PARTICLES = 128


def main():
    import arviz

    jax.config.update("jax_enable_x64", True)
    families = {"phi": dist.Beta, "sigma": dist.Gamma, "beta": dist.Gamma}
    priors = {name: families[name](*PRIORS[name]) for name in PRIORS}
    model, method = jf.models.StochasticVolatility(PHI, SIGMA, BETA), jf.filters.Bootstrap(PARTICLES)
    began = time.perf_counter()
    posterior = jf.sample_posterior(
        model, pound()[:LENGTH], method, key=jax.random.key(0), priors=priors, num_samples=2000
    )
    seconds = time.perf_counter() - began
    ours = min(posterior.ess.values())
    print(f"  ours, compilation and warm-up included: {ours:.0f} effective samples in {seconds:.1f} s")

    covariance = np.cov([posterior.samples[name].ravel() for name in sorted(PRIORS)])
    chain, their_seconds = run_peer("particles", "pmmh", PARTICLES, 2500, json.dumps(covariance.tolist()))
    theirs = min(float(arviz.ess(np.reshape(draws, (2, -1)))) for draws in chain.values())
    print(f"  particles, already tuned: {theirs:.0f} effective samples in {their_seconds:.1f} s")
    report("Effective samples a second", f"{ours / seconds / (theirs / their_seconds):.1f} times", "3")
