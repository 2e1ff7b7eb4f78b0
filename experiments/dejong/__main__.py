"""The tables and figures of DeJong et al. (2007)."""

import functools

from experiments.command import at_least, chosen_parts, parser_of, running
from experiments.dejong import bearings, estimation, growth, outliers, volatility

PARTS = {
    "table1": functools.partial(outliers.table, 1, 2.0),
    "table2": functools.partial(outliers.table, 2, 50.0),
    "table3": growth.likelihood_table,
    "figure1": growth.along_alpha,
    "table4": estimation.by_eis,
    "table4-particles": estimation.by_particles,
    "example3": volatility.compare,
    "example4": bearings.compare,
}
# What --quick stands for. Otherwise each part has the paper's sizes.
QUICK = {"replications": 3, "particles": 1000, "samples": 3, "lengths": [40], "paths": 2}


def main(arguments=None):
    parser = parser_of(__package__, __doc__)
    parser.add_argument("parts", nargs="*", metavar="part", help=f"any of {', '.join(PARTS)}; by default all")
    parser.add_argument("--replications", type=at_least(2), help="keys, in place of the paper's 100 or 30")
    parser.add_argument("--particles", type=at_least(8), help="one size for the particle filters")
    parser.add_argument("--samples", type=at_least(2), help="data sets, in place of the paper's 30 or 40")
    parser.add_argument("--lengths", nargs="+", type=at_least(10), help="for Table 4, in place of 40 100 500")
    parser.add_argument("--paths", type=at_least(1), help="paths of the state in example 3; by default 8")
    options = parser.parse_args(arguments)
    parts = chosen_parts(parser, options.parts, PARTS)
    for name, value in QUICK.items() if options.quick else ():
        setattr(options, name, getattr(options, name) or value)
    with running(__package__, options) as out:
        for part in parts:
            PARTS[part](out, options)


if __name__ == "__main__":
    main()
