"""The tables and figures of McCulloch (2021), and the full fits."""

from experiments.command import at_least, parser_of, running
from experiments.mcculloch import applications, illustrations, simulations
from jaxfilter.filters import Mesh

PARTS = [*"1234567", "illustrations", "skewness", "fits"]


def main(arguments=None):
    parser = parser_of(__package__, __doc__)
    parser.add_argument(
        "--tables", nargs="+", choices=PARTS, default=PARTS, help="7 has Figures 11 and 13-15"
    )
    parser.add_argument("--particles", nargs="+", type=at_least(8), help="for Tables 1 to 6")
    parser.add_argument("--alphas", nargs="+", type=float, help="for Tables 3 to 6")
    parser.add_argument("--replications", type=at_least(1), help="for Tables 3 to 6")
    parser.add_argument("--filters", nargs="+", choices=simulations.FILTERS, help="for Tables 3 to 6")
    parser.add_argument("--series", nargs="+", choices=applications.PAPER, help="for Table 7 and the fits")
    options = parser.parse_args(arguments)
    quick, tables = options.quick, options.tables
    if not all(1 < alpha <= 2 for alpha in options.alphas or ()):
        parser.error("--alphas must be above 1 and at most 2")

    with running(__package__, options) as out:
        sizes = options.particles or ([100] if quick else [100, 1000, 10_000, 100_000])
        timed = sizes if quick or options.particles else [*sizes, 1_000_000]
        for table, name in (("1", "whisker-25"), ("2", "mixture")):
            if table in tables:
                simulations.timings(out, table, name, timed, [100] if quick else [100, 1000])
        if wanted := [table for table in "3456" if table in tables]:
            alphas = options.alphas or [1.1, 1.3, 1.5, 1.7, 1.9]
            names = options.filters or [
                n for n in simulations.FILTERS if not (quick and n == "whisker-default")
            ]
            simulations.accuracy(
                out, wanted, names, alphas, sizes, options.replications or (6 if quick else 1000)
            )
        if "illustrations" in tables:
            illustrations.run(out)
        series = options.series or list(applications.PAPER)
        exact = Mesh(32) if quick else Mesh()
        if "7" in tables:
            applications.short_cuts(out, series, exact, *((200, 2) if quick else (10_000, 4)))
        if "skewness" in tables:
            applications.skewness(out, exact, *((200, 11) if quick else (10_000, 201)))
        if "fits" in tables:
            applications.full_fits(
                out, options.series or (["bitcoin"] if quick else series), exact, not quick
            )


if __name__ == "__main__":
    main()
