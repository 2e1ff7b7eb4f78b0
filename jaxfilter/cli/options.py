"""The arguments and flags that commands share."""

from typing import Annotated, Literal

from typer import Argument, Option

File = Annotated[
    str, Argument(metavar="FILE", help="A CSV, TSV, xlsx or Parquet file, or - for standard input.")
]
ModelName = Annotated[
    str,
    Option(
        "--model", metavar="NAME", help="A catalogue model, such as stochastic-volatility or local-level."
    ),
]
Demean = Annotated[bool, Option("--demean", help="Subtract the mean first.")]
FilterName = Annotated[
    str | None,
    Option(
        "--filter",
        metavar="NAME",
        help="Such as kalman, grid or continuous. Default: the best for the model.",
    ),
]
Particles = Annotated[
    int | None, Option(metavar="N", help="The number of particles. Alone, it selects a particle filter.")
]
Seed = Annotated[int, Option(metavar="S", min=0, max=2**63 - 1, help="The seed of a random filter.")]
Json = Annotated[bool, Option("--json", help="Print one JSON object instead of a table.")]

Column = Annotated[str | None, Option(metavar="C", help="The column's name, or its position from 1.")]
DateColumn = Annotated[str | None, Option(metavar="C", help="The column of dates, or none.")]
Table = Annotated[str | None, Option(metavar="T", help="The sheet or table: a name, or a position from 1.")]
Header = Annotated[
    bool | None, Option("--header/--no-header", help="Whether the first row names the columns.")
]
DateOrder = Annotated[
    Literal["dmy", "mdy", "ymd"] | None, Option(help="How to read dates such as 01/02/2024.")
]
Decimal = Annotated[Literal[".", ","] | None, Option(help="The decimal mark.")]
Missing = Annotated[
    list[str] | None, Option(metavar="WORD", help="A further mark for missing values; repeatable.")
]
Gaps = Annotated[Literal["missing", "ignore"] | None, Option(help="What to do where a period is absent.")]
Duplicates = Annotated[Literal["first", "last"] | None, Option(help="Which row to keep for a repeated date.")]
Encoding = Annotated[str | None, Option(metavar="CODEC", help="The file's encoding, such as cp1250.")]
