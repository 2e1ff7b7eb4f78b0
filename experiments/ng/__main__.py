"""The tables and figures of chapters 4 and 5 of Ng (2012)."""

from experiments.command import at_least, parser_of, running
from experiments.ng import applications, grids, simulations
from experiments.ng.designs import DESIGNS

PARTS = ["tables", "grids", "forecasts", "bands", "durations"]


def main(arguments=None):
    parser = parser_of(__package__, __doc__)
    parser.add_argument("--parts", nargs="+", choices=PARTS, default=PARTS)
    parser.add_argument("--designs", nargs="+", choices=DESIGNS, help="for the tables and the grids")
    parser.add_argument("--replications", type=at_least(20), help="for the tables")
    parser.add_argument("--refit", type=at_least(1), help="days between refits: 1, or 20 with --quick")
    parser.add_argument("--series", choices=applications.SERIES, default="oxford-man", help="to forecast")
    parser.add_argument("--errors", nargs="+", choices=applications.LAWS, help="to forecast without refits")
    options = parser.parse_args(arguments)
    quick = options.quick
    designs = options.designs or (["linear-skewed", "volatility-t"] if quick else list(DESIGNS))
    length = 150 if quick else simulations.LENGTH

    with running(__package__, options) as out:
        if "tables" in options.parts:
            simulations.run(out, designs, options.replications or (20 if quick else 1000), length)
        if "grids" in options.parts:
            grids.run(out, designs, (0, 10) if quick else (0, 10, 20, 30, 40), length)
        if "forecasts" in options.parts:
            errors = options.errors or ([] if quick else list(applications.LAWS))
            applications.forecasts(out, options.series, errors, options.refit or (20 if quick else 1), quick)
        if "bands" in options.parts:
            applications.bands(out, quick)
        if "durations" in options.parts:
            applications.durations(out, quick)


if __name__ == "__main__":
    main()
