"""The flags that say how text files are written."""

import argparse
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from beam_fkc.io.dialect import Dialect

_WORDS = {"tab": "\t", "\\t": "\t", "comma": ",", "semicolon": ";", "space": " ", "point": "."}


def add_text_flags(add: Callable[..., Any]) -> None:
    add("--encoding", metavar="NAME", help="of text files (default: UTF-8, UTF-16 or cp1252)")
    add("--delimiter", metavar="CHAR", type=_mark, help="between values, such as ';' or tab")
    add("--decimal", metavar="MARK", type=_mark, help="the decimal mark: point or comma")
    add("--header-line", metavar="N", type=int, help="the line of the column names, from 1")


def dialect_of(args: argparse.Namespace) -> "Dialect":
    from beam_fkc.io.dialect import Dialect

    return Dialect(args.encoding, args.delimiter, args.decimal, args.header_line)


def _mark(text: str) -> str:
    return _WORDS.get(text.lower(), text)
