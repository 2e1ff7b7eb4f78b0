import numpy as np
import pytest

import jaxfilter as jf
from tests.reference import NoisyAR, keys

Y = NoisyAR().draw(20)


def test_axes_come_in_the_order_given():
    sigmas, phis = np.linspace(0.3, 1.2, 7), [0.1, 0.5, 0.9]
    found = jf.likelihood_grid(NoisyAR(), Y, grid={"sigma": sigmas, "phi": phis})
    exact = np.array([[NoisyAR(phi, sigma).exact(Y).log_likelihood for phi in phis] for sigma in sigmas])
    np.testing.assert_allclose(found.values, exact, rtol=1e-12)
    assert NoisyAR(**found.best).exact(Y).log_likelihood == pytest.approx(exact.max())


@pytest.mark.filterwarnings("ignore:.*Monte Carlo error that nears or passes 1")
def test_cells_share_their_random_numbers():
    method, key = jf.filters.Bootstrap(16), keys(1)[0]
    found = jf.likelihood_grid(NoisyAR(), Y, method, key=key, grid={"phi": [0.8, 0.2, 0.8]}).values
    assert (
        found[0]
        == found[2]
        == pytest.approx(float(jf.log_likelihood(NoisyAR(), Y, method, key=key)), rel=1e-12)
    )


@pytest.mark.parametrize(
    ("grid", "message"),
    [
        ({}, "at least one parameter"),
        ({"rho": [0.1]}, "Unknown parameter 'rho' in grid"),
        ({"phi": [0.5, 1.0]}, r"must be in \(-1, 1\), but is 1.0"),
        ({"phi": 0.5}, "must list one or more values"),
        (dict.fromkeys(("phi", "sigma", "noise"), np.full(300, 0.5)), "limit is 10,000,000"),
    ],
)
def test_bad_grids(grid, message):
    with pytest.raises(ValueError, match=message):
        jf.likelihood_grid(NoisyAR(), Y, grid=grid)
