"""Series to work on: a reader for files as people save them, and two data sets that come with the package."""

from jaxfilter.data._errors import DataError
from jaxfilter.data._read import read_series
from jaxfilter.data._shipped import nile, us_macro

__all__ = ["DataError", "nile", "read_series", "us_macro"]
