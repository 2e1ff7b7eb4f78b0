"""The parts from which to write a filter of your own."""

from jaxfilter.beliefs.gaussian import GaussianBelief
from jaxfilter.beliefs.particles import Particles
from jaxfilter.core.datum import Datum
from jaxfilter.core.model import observation_of, transition_of
from jaxfilter.core.structure import Law, Structure
from jaxfilter.engine.filter import Step

__all__ = [
    "Datum",
    "GaussianBelief",
    "Law",
    "Particles",
    "Step",
    "Structure",
    "observation_of",
    "transition_of",
]
