"""Reproduce the tables and comparisons of DeJong et al. (2007)."""

import argparse
import functools

import jax

from experiments.dejong import bearings, growth, outliers, volatility

PARTS = {
    "table1": functools.partial(outliers.table, 2.0),
    "table2": functools.partial(outliers.table, 50.0),
    "table3": growth.likelihood_table,
    "table4": growth.estimation_table,
    "table4-particles": growth.particle_estimation_table,
    "example3": volatility.compare,
    "example4": bearings.compare,
}

parser = argparse.ArgumentParser(prog="python -m experiments.dejong", description=__doc__)
parser.add_argument("parts", nargs="*", metavar="part", help=f"any of {', '.join(PARTS)}; by default all")
parser.add_argument("--quick", action="store_true", help="fewer cases, particles and replications")
parser.add_argument("--replications", type=int, help="the number of keys, in place of the paper's 100 or 30")
arguments = parser.parse_args()
if unknown := [part for part in arguments.parts if part not in PARTS]:
    parser.error(f"unknown part {unknown[0]!r}: choose from {', '.join(PARTS)}")
if arguments.replications is not None and arguments.replications < 2:
    parser.error("--replications must be at least 2")
jax.config.update("jax_enable_x64", True)
for part in arguments.parts or PARTS:
    print(f"\n== {part}", flush=True)
    PARTS[part](arguments.quick, arguments.replications or (4 if arguments.quick else None))
