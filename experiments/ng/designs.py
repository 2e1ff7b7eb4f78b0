"""The nine designs of sections 4.4.1 and 5.3, with the grids and penalties of Tables 4.2 and 5.1."""

from typing import NamedTuple

import jaxfilter as jf
from jaxfilter.models import RealisedVolatility, ScalarLinear

KNOWN = ("intercept", "phi", "state_scale", "noise_scale")


class Design(NamedTuple):
    truth: jf.Model
    gaussian: jf.Model
    """The model with normal errors of the true mean and variance."""
    gaussian_filter: jf.Filter
    unknown: jf.Model
    """The same with errors of unknown shape."""


def _unknown(num_points, span, flexibility, tail_decay, balance):
    return jf.errors.UnknownMasses(
        num_points, span=span, flexibility=flexibility, tail_decay=tail_decay, balance=balance
    )


def _linear(noise, span, *penalty):
    def model(noise):
        return ScalarLinear(0.1, 0.8, 1.2, 1.0, noise=noise)

    return Design(
        model(noise), model(jf.errors.Normal()), jf.filters.Kalman(), model(_unknown(11, span, *penalty))
    )


def _duration(noise):
    """A log duration is linear in the state (equation 4.12). The error's mean joins the state's."""
    mean, deviation = map(float, noise.centre_and_spread())

    def model(noise):
        return ScalarLinear(0.1 + (1 - 0.9) * mean, 0.9, 0.3, deviation, noise=noise)

    truth, unknown = ScalarLinear(0.1, 0.9, 0.3, 1.0, noise=noise), _unknown(21, (-7, 3), 1.0, 1.0, 0.4)
    return Design(truth, model(jf.errors.Normal()), jf.filters.Kalman(), model(unknown))


def _volatility(noise, span, *penalty):
    def model(noise):
        return RealisedVolatility(0.005, 0.92, 0.04, 0.12, noise=noise)

    unknown = _unknown(11, span, *penalty)
    return Design(model(noise), model(jf.errors.Normal()), jf.filters.ExtendedKalman(), model(unknown))


DESIGNS = {
    "linear-normal": lambda: _linear(jf.errors.Normal(), (-4, 4), 0.5, 0.5, 0.2),
    "linear-t": lambda: _linear(jf.errors.SkewedT(3, 1), (-6, 6), 4.0, 0.5, 0.2),
    "linear-skewed": lambda: _linear(jf.errors.SkewedT(3, 3), (-4, 8), 6.0, 0.05, 0.2),
    "duration-exponential": lambda: _duration(jf.errors.LogWeibull(1.0)),
    "duration-weibull": lambda: _duration(jf.errors.LogWeibull(1.15)),
    "duration-gamma": lambda: _duration(jf.errors.LogGamma(1.23)),
    "volatility-normal": lambda: _volatility(jf.errors.Normal(), (-4, 4), 1.0, 0.5, 0.2),
    "volatility-t": lambda: _volatility(jf.errors.SkewedT(3, 1), (-6, 6), 8.0, 0.05, 0.4),
    "volatility-skewed": lambda: _volatility(jf.errors.SkewedT(3, 3), (-4, 8), 4.0, 0.5, 0.2),
}
