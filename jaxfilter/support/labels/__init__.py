"""Dates and names, which are honoured or refused here for every verb, and never ignored."""

from jaxfilter.support.dates.agreement import require_same_times
from jaxfilter.support.dates.times import as_dates
from jaxfilter.support.labels.containers import as_pandas, is_pandas
from jaxfilter.support.labels.gaps import CheckedGaps, Gaps, without_gaps
from jaxfilter.support.labels.matching import (
    aligned,
    continued,
    in_like_order,
    labels_of,
    outcomes,
    require_dates_of_inputs,
    require_time_order,
)
from jaxfilter.support.labels.tables import Labels, frame

__all__ = [
    "CheckedGaps",
    "Gaps",
    "Labels",
    "aligned",
    "as_dates",
    "as_pandas",
    "continued",
    "frame",
    "in_like_order",
    "is_pandas",
    "labels_of",
    "outcomes",
    "require_dates_of_inputs",
    "require_same_times",
    "require_time_order",
    "without_gaps",
]
