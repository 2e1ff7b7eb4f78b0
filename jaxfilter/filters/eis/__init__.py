"""The efficient importance sampling filter (DeJong, Dharmarajan, Liesenfeld and Richard 2007)."""

from jaxfilter.filters.eis.method import EIS

__all__ = ["EIS"]
