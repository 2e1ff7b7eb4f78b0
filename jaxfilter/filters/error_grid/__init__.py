"""The filter that integrates over the measurement error (Ng 2012, chapters 3 and 6)."""

from jaxfilter.filters.error_grid.method import ErrorGrid

__all__ = ["ErrorGrid"]
