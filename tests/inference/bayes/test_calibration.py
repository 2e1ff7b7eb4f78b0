"""Simulation-based calibration (Talts and others 2018): the truth's rank among the draws is uniform."""

import jax
import numpy as np
import pytest
from scipy import stats

import jaxfilter as jf
from jaxfilter import distributions as dist
from tests.reference import NoisyAR, keys

REPLICATIONS, KEPT = 150, 19
PRIORS = {"phi": dist.Uniform(-0.9, 0.9), "sigma": dist.HalfNormal(1.0)}
COUNTS = jf.models.PoissonCounts(0.5, 0.5, 1.0)
SAMPLERS = {
    "importance": (NoisyAR(), None, {"num_samples": 100}),
    "nuts": (NoisyAR(), None, {"sampler": "nuts", "num_samples": 100, "num_warmup": 100}),
    "particle MCMC": (NoisyAR(), jf.filters.Bootstrap(64), {"num_samples": 400, "num_warmup": 200}),
    "interpolated": (COUNTS, jf.filters.Laplace(), {"num_samples": 250}),
    "corrected": (COUNTS, jf.filters.Laplace(), {"sampler": "nuts", "num_samples": 60, "num_warmup": 50}),
}


@pytest.mark.slow
@pytest.mark.optimised
@pytest.mark.filterwarnings("ignore::jaxfilter.FitWarning")  # The runs are short, and every one must count.
@pytest.mark.parametrize("name", SAMPLERS)
def test_ranks_are_uniform(name):
    model, method, settings = SAMPLERS[name]
    shared = {"priors": PRIORS, "fixed": [each for each in model.params if each not in PRIORS]}
    first, *others = keys(REPLICATIONS + 1)
    with jax.numpy_rank_promotion("allow"):
        truth = jf.prior_predictive(model, 12, key=first, num_draws=REPLICATIONS, **shared)
    ranks = {each: [] for each in PRIORS}
    for number, (y, key) in enumerate(zip(truth.observations, others, strict=True)):
        found = jf.sample_posterior(model, y, method, key=key, num_chains=2, **shared, **settings)
        for each, draws in found.samples.items():
            thinned = draws.ravel()[np.linspace(0, draws.size - 1, KEPT).astype(int)]
            ranks[each].append(np.sum(thinned < truth.parameters[each][number]))
    for each in ranks.values():
        assert stats.chisquare(np.bincount(np.array(each) // 4, minlength=5)).pvalue > 1e-3
