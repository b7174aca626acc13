"""The `beam-fkc` command. Beam is imported only when there is a job, so `--help` is quick."""

import sys
from collections.abc import Sequence

from beam_fkc.cli import run
from beam_fkc.cli.failures import explain, quiet_beam
from beam_fkc.cli.flags import Parser, ShowVersion


def main(argv: Sequence[str] | None = None) -> int:
    """Runs a subcommand and returns the exit status."""
    verbose = False
    try:
        args, rest = make_parser().parse_known_args(argv)
        verbose = args.verbose
        with quiet_beam(not verbose):
            args.execute(args, rest)
    except (Exception, KeyboardInterrupt) as error:
        if verbose:
            raise
        status, message = explain(error)
        print(f"beam-fkc: error: {message}", file=sys.stderr)
        return status
    return 0


def make_parser() -> Parser:
    parser = Parser(
        prog="beam-fkc",
        description="A fair summary of a stream: fair k-center over sliding windows.",
        epilog=f"{run.EXAMPLE}\n`beam-fkc run --help` lists every flag.",
    )
    parser.add_argument("--version", action=ShowVersion, nargs=0, help="print the version")
    commands = parser.add_subparsers(title="commands", metavar="COMMAND", required=True)
    run.register(commands)
    return parser
