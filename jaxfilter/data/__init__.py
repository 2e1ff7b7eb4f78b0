"""Series to work on: the two data sets that come with the package."""

from jaxfilter.data._shipped import nile, us_macro

__all__ = ["nile", "us_macro"]
