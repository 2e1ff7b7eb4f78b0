"""Subsampling bands for a model whose estimate is a mean, so that every step has a closed form."""

import numpy as np
import pytest
from scipy import stats

import jaxfilter as jf
from jaxfilter import distributions as dist
from jaxfilter.studies.subsampling import forecast_bands


class Offset(jf.Model):
    """y is normal about `mean` plus the input, with variance 1."""

    mean: float = jf.param(default=0.0)

    def initial(self):
        return dist.Normal(0.0, 0.6)

    def transition(self, x, u):
        return dist.Normal(0.0, 0.6)

    def observation(self, x, u):
        return dist.Normal(x + self.mean + u, 0.8)


def test_the_steps_of_the_thesis():
    errors, u, sizes = np.random.default_rng(0).standard_normal(40), np.arange(40.0), range(16, 25)
    bands = forecast_bands(Offset(), errors + u, inputs=u, future_inputs=[3.0], num_blocks=None, level=0.9)

    means = {b: np.convolve(errors, np.ones(b) / b, "valid") for b in sizes}
    distances = {b: 4 * stats.norm.cdf(np.abs(m - errors.mean()) / 2) - 2 for b, m in means.items()}
    thresholds = [np.quantile(distances[b], 0.9, method="inverted_cdf") for b in sizes]
    np.testing.assert_allclose(list(bands.thresholds.values()), thresholds, rtol=2e-3)
    best = sizes[2 + np.argmin([np.std(thresholds[i : i + 5]) for i in range(5)])]
    assert bands.block_size == best

    order = np.argsort(distances[best])
    expected = stats.norm.pdf(bands.points, 3 + means[best][order, None])
    inside = expected[distances[best][order] <= thresholds[best - 16]]
    np.testing.assert_allclose(bands.density, stats.norm.pdf(bands.points, 3 + errors.mean()), atol=1e-5)
    np.testing.assert_allclose(bands.density_at(0.9), inside[-1], atol=1e-5)
    np.testing.assert_allclose(
        bands.to_frame()[["lower", "upper"]].T, [inside.min(0), inside.max(0)], atol=1e-5
    )


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"block_sizes": [10, 20]}, "at least five"),
        ({"block_sizes": 50}, "at most 49"),
        ({"points": [1, 0]}, "increasing"),
    ],
)
def test_bad_settings(settings, message):
    with pytest.raises(ValueError, match=message):
        forecast_bands(jf.models.LocalLevel(1.0, 1.0), np.arange(50.0), **settings)
