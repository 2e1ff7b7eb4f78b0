"""All that reads or rewrites a jaxpr. Where an optimisation fails, the plain path gives the same answer."""

from jaxfilter.tracing.compiling import HURRIED, compiled, cpu_options, is_staging, traced_once
from jaxfilter.tracing.differentiation import forward_if_few
from jaxfilter.tracing.hoisting import hoist, over_rows
from jaxfilter.tracing.kernels import LIBRARY_REDUCTION, in_one_kernel
from jaxfilter.tracing.linearity import Dependence, dependence, has_unit_slope, uses_arguments
from jaxfilter.tracing.memory import bytes_needed, require_fit
from jaxfilter.tracing.merging import merged_calls
from jaxfilter.tracing.other_mode import both_ways, is_one_way, jacobian
from jaxfilter.tracing.programs import is_traced, largest_in_loops, trace_level
from jaxfilter.tracing.settings import own_settings
from jaxfilter.tracing.switching import Switch, may_jump, switches
from jaxfilter.tracing.wrapping import wraps_around

__all__ = [
    "HURRIED",
    "LIBRARY_REDUCTION",
    "Dependence",
    "Switch",
    "both_ways",
    "bytes_needed",
    "compiled",
    "cpu_options",
    "dependence",
    "forward_if_few",
    "has_unit_slope",
    "hoist",
    "in_one_kernel",
    "is_one_way",
    "is_staging",
    "is_traced",
    "jacobian",
    "largest_in_loops",
    "may_jump",
    "merged_calls",
    "over_rows",
    "own_settings",
    "require_fit",
    "switches",
    "trace_level",
    "traced_once",
    "uses_arguments",
    "wraps_around",
]
