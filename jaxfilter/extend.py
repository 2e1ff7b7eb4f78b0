"""The parts from which to write a filter of your own."""

from jaxfilter.beliefs.gaussian import GaussianBelief
from jaxfilter.beliefs.kalman import Affine, predict, update
from jaxfilter.beliefs.linearisation import as_gaussian, tangent
from jaxfilter.beliefs.particles import Particles
from jaxfilter.core.datum import Datum
from jaxfilter.core.model import observation_of, transition_of
from jaxfilter.core.structure import Law, Structure
from jaxfilter.distributions.operations import draw_each
from jaxfilter.engine.codes import doubt, failure
from jaxfilter.engine.filter import Filter, Step, WholeSeries
from jaxfilter.engine.needs import Need
from jaxfilter.engine.status import flag
from jaxfilter.filters.particle.weights import resample, weigh

__all__ = [
    "Affine",
    "Datum",
    "Filter",
    "GaussianBelief",
    "Law",
    "Need",
    "Particles",
    "Step",
    "Structure",
    "WholeSeries",
    "as_gaussian",
    "doubt",
    "draw_each",
    "failure",
    "flag",
    "observation_of",
    "predict",
    "resample",
    "tangent",
    "transition_of",
    "update",
    "weigh",
]
