"""The parts from which to write a filter of your own."""

from jaxfilter.core.beliefs import GaussianBelief, Particles
from jaxfilter.core.interface import Datum, Step
from jaxfilter.core.model import observation_of, transition_of
from jaxfilter.core.structure import Law, Structure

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
