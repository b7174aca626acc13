"""`beam-fkc inspect`: its flags."""

import argparse
from typing import Any

from beam_fkc._cli.flags.parser import refuse_extra_words

DESCRIPTION = """\
Checks and describes the folder of a run's --state, or a file that holds the bytes of
FairCenterSketch.to_bytes(). It changes nothing, and the run may be going on."""


def register(commands: Any) -> None:
    parser = commands.add_parser(
        "inspect",
        help="describe a state folder or a stored sketch",
        prog="beam-fkc inspect",
        description=DESCRIPTION,
    )
    parser.add_argument("path", metavar="PATH", help="the folder, or the file")
    parser.add_argument("--json", action="store_true", help="print JSON, with every key")
    parser.add_argument("--verbose", action="store_true", help="show tracebacks")
    parser.set_defaults(execute=lambda args, rest: execute(parser, args, rest))


def execute(parser: argparse.ArgumentParser, args: argparse.Namespace, rest: list[str]) -> None:
    refuse_extra_words(parser, rest)

    from beam_fkc._cli.live.describe import as_json, as_lines, describe

    facts = describe(args.path)
    print(as_json(facts) if args.json else "\n".join(as_lines(facts)), flush=True)
