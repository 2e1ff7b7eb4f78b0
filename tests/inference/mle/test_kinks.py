import numpy as np
import pytest

import jaxfilter as jf


@pytest.mark.optimised
def test_a_likelihood_with_kinks_gets_the_standard_errors_of_its_smooth_limit():
    rng, length = np.random.default_rng(0), 2000
    u = rng.standard_normal(length)
    model = jf.models.QuantileAutoregression(None, 0.5, 1.0)
    fit = jf.fit(model, 0.5 * u + rng.laplace(size=length), jf.filters.Grid(32), inputs=u)
    assert fit.converged
    # About 2 sqrt(T) kinks lie within a standard error. Their count is off by 11%, the error by half.
    assert fit.std_errors["slope"] == pytest.approx(1 / np.sqrt(u @ u), rel=4.5 * 0.055)
