"""The flags that say how text files are written."""

import argparse
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from beam_fkc._formats.text.dialect import Dialect

_WORDS = {
    "tab": "\t",
    "\\t": "\t",
    "comma": ",",
    "semicolon": ";",
    "space": " ",
    "point": ".",
    "quote": '"',
    "backslash": "\\",
}


def add_text_flags(add: Callable[..., Any]) -> None:
    add("--encoding", metavar="NAME", help="of text files (default: UTF-8, UTF-16 or cp1252)")
    add("--delimiter", metavar="CHAR", type=_mark, help="between values, such as ';' or tab")
    add("--decimal", metavar="MARK", type=_mark, help="the decimal mark: point or comma")
    add("--header-line", metavar="N", type=int, help="the line of the column names, from 1")
    add(
        "--escape", metavar="CHAR", type=_mark, help="before a quote in a value: quote or backslash"
    )
    add(
        "--row-names",
        action="store_const",
        const=True,
        help="each row begins with a value that the header does not name",
    )


def dialect_of(args: argparse.Namespace) -> "Dialect":
    from beam_fkc._formats.text.dialect import Dialect

    return Dialect(
        args.encoding,
        args.delimiter,
        args.decimal,
        args.header_line,
        args.escape,
        bool(args.row_names),
    )


def _mark(text: str) -> str:
    return _WORDS.get(text.lower(), text)
