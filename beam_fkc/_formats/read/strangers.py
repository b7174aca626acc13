"""The names of files that lie beside data, in a folder or an archive, and are not data."""

import re

#: The prefixes of hidden files, and of what Spark, Hadoop and Beam leave beside their data.
HIDDEN_PREFIXES = (".", "_", "beam-temp-")

_STRANGER = re.compile(
    r"""
    (readme|licen[cs]e|copying|notice|changelog|citation|(md5|sha\d+)sums)(\.txt)?
    | (manifest|metadata|schema|datapackage|dataset[-_](infos?|metadata))\.json
    | manifest | makefile | thumbs\.db | ~\$.* | .*~
    | .*\.( md | rst | pdf | html? | docx? | rtf | png | jpe?g | gif | svg
          | py | r | rmd | ipynb | sh | sql | ya?ml | toml | ini | cfg | avsc
          | crc | md5 | sha\d+ | metadata )
    """,
    re.IGNORECASE | re.VERBOSE,
)


def is_hidden(name: str, prefixes: tuple[str, ...] = HIDDEN_PREFIXES) -> bool:
    """As in Spark, `_year=2024` is a partition."""
    return name.startswith(prefixes) and not (name.startswith("_") and "=" in name)


def is_stranger(name: str) -> bool:
    """Whether a file is a document, a script or a checksum. One that may be data is not."""
    return bool(_STRANGER.fullmatch(name))
