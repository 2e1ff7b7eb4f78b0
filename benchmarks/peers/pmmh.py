"""PMMH in particles, on the volatility model: `python -m benchmarks.peers.pmmh N ITERATIONS COV`.

It starts near the mode, with a proposal from the posterior covariance COV, so it needs no warm-up.
"""

import json
import math
import sys
import time

import numpy as np

from benchmarks.harness import pound
from benchmarks.peers.volatility import BETA, PHI, SIGMA

LENGTH = 300
PRIORS = {"phi": (20.0, 1.5), "sigma": (2.0, 10.0), "beta": (4.0, 5.0)}  # beta, gamma and gamma

if __name__ == "__main__":
    from particles import distributions, mcmc, state_space_models

    class Volatility(state_space_models.StochVol):
        def __init__(self, beta, phi, sigma):
            super().__init__(mu=2 * math.log(beta), rho=phi, sigma=sigma)

    families = {"phi": distributions.Beta, "sigma": distributions.Gamma, "beta": distributions.Gamma}
    prior = distributions.StructDist({name: families[name](*PRIORS[name]) for name in sorted(PRIORS)})
    start = np.array([(BETA, PHI, SIGMA)], dtype=prior.dtype)

    def sampler(iterations):
        covariance = 2.38**2 / 3 * np.array(json.loads(sys.argv[3]))
        options = {"theta0": start, "adaptive": False, "rw_cov": covariance, "niter": iterations}
        return mcmc.PMMH(
            ssm_cls=Volatility, prior=prior, data=pound()[:LENGTH], Nx=int(sys.argv[1]), **options
        )

    np.random.seed(0)
    sampler(3).run()
    chain, began = sampler(int(sys.argv[2])), time.perf_counter()
    chain.run()
    print(
        json.dumps([{name: chain.chain.theta[name].tolist() for name in PRIORS}, time.perf_counter() - began])
    )
