"""The flags that say which columns play which part, for every subcommand that reads records."""

import argparse
from typing import TYPE_CHECKING, Any

from beam_fkc.cli._flags.parser import columns, scale

if TYPE_CHECKING:
    from beam_fkc.records.fields import Fields


def add_column_flags(add: Any) -> None:
    many = {"type": columns, "action": "extend", "metavar": "A,B"}
    add("--features", **many, help="numeric columns (pos.lat, 'f*'), or one array column")
    add("--group", **many, help="the column of groups; several combine, as in F/Asian")
    add("--time", metavar="T", help="the column of event times; time windows need it")
    add("--key", metavar="K", help="summarise each value of this column on its own")
    add("--id", metavar="I", help="the column that names a record (default: its row, from 0)")
    add("--keep", **many, help="columns to copy into each center's `record`")
    add("--time-unit", choices=["s", "ms", "us", "ns"], help="the unit of times that are numbers")
    add("--time-format", metavar="F", help="how times are spelled, as in '%%d/%%m/%%Y %%H:%%M'")
    add("--timezone", metavar="Z", help="of times that have none, as in Europe/Rome (default: UTC)")
    add("--scale", type=scale, metavar="S", help="standard, minmax, or factors: a=10,b=0.5")
    add("--dimensions", type=int, metavar="N", help="the length that an array feature must have")


def fields_of(args: argparse.Namespace) -> "Fields":
    from beam_fkc.records.fields import Fields  # It imports numba and Arrow, which --help need not.

    return Fields(
        features=tuple(args.features),
        group=tuple(args.group),
        time=args.time,
        key=args.key,
        id=args.id,
        keep=tuple(args.keep or ()),
        time_unit=args.time_unit,
        time_format=args.time_format,
        timezone=args.timezone,
        dimensions=args.dimensions,
    )
