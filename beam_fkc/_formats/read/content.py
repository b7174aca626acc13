"""Gets a file's content out of its compression or its zip archive, unpacking it as it is read.

A file's first bytes say how it is compressed, and its name does not. The standard library and Arrow
do the unpacking. Beam's would go by the name, and reports no error for a file that is cut short.

An archive, like a folder, often holds more than the data. `is_hidden` and `is_stranger` tell such
files by their names.
"""

import gzip
import io
import lzma
import re
import zipfile
import zlib
from collections.abc import Callable
from contextlib import ExitStack
from typing import Any, NamedTuple

import pyarrow as pa

from beam_fkc._errors import DataError, UsageError
from beam_fkc._formats.storage import open_bytes
from beam_fkc._records.column_names import listed

#: The most layers of compression around a file. A zip of a gzipped file has two.
MAX_LAYERS = 2
#: The most memory that xz may take to unpack a file. Its highest preset takes 65 MB.
MAX_XZ_BYTES = 256 << 20
#: The prefixes of hidden files, and of what Spark, Hadoop and Beam leave beside their data.
HIDDEN_PREFIXES = (".", "_", "beam-temp-")

_PIECE_BYTES = 1 << 16
_SUFFIX = re.compile(r"\.(gz|gzip|bz2|xz|zstd?|lz4)$")
ZIP_START = (b"PK\x03\x04", b"PK\x05\x06")
_DOCUMENT_PARTS = {"[Content_Types].xml", "META-INF/manifest.xml"}
_DAMAGE = (EOFError, OSError, zlib.error, lzma.LZMAError, zipfile.BadZipFile, pa.ArrowInvalid)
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


class Content(NamedTuple):
    """Holds an open file, with its compression and its archive taken off."""

    stream: io.BufferedReader  #: it can seek only if nothing had to be unpacked
    name: str  #: in lower case, and without the suffix of a compression
    stored: io.BufferedReader  #: the file itself
    notes: tuple[str, ...] = ()


def open_content(path: str, stack: ExitStack) -> Content:
    """Open a file's content. `stack` closes all that this opens."""
    try:
        raw: Any = stack.enter_context(open_bytes(path))
    except PermissionError:
        raise UsageError("no permission to read the file") from None
    except OSError as error:
        raise UsageError(f"it cannot be read: {error.strerror or error}") from None
    stream = raw if isinstance(raw, io.BufferedReader) else io.BufferedReader(raw)
    content = Content(stream, path.lower(), stream)
    for _ in range(MAX_LAYERS + 1):
        if (inner := _unpack(content, stack)) is None:
            return content._replace(name=_SUFFIX.sub("", content.name))
        content = inner
    raise UsageError(f"it is compressed more than {MAX_LAYERS} times over: unpack it first")


def is_hidden(name: str, prefixes: tuple[str, ...] = HIDDEN_PREFIXES) -> bool:
    """Say whether a name is hidden, or a writer's own. As in Spark, `_year=2024` is a partition."""
    return name.startswith(prefixes) and not (name.startswith("_") and "=" in name)


def is_stranger(name: str) -> bool:
    """Say whether a name is that of a document, a script or a checksum, and so cannot be data."""
    return bool(_STRANGER.fullmatch(name))


def _unpack(content: Content, stack: ExitStack) -> Content | None:
    """Take off one layer of compression, or return None if there is none."""
    start = content.stream.peek(10)
    if start.startswith(ZIP_START):
        return _only_member(content, stack)
    for codec, (magic, unpack) in _CODECS.items():
        if re.match(magic, start):
            unpacked = _Unpacked(codec, unpack(content.stream))
            return content._replace(stream=stack.enter_context(io.BufferedReader(unpacked)))
    return None


class _Unpacked(io.RawIOBase):
    """Reads what a codec unpacks, and raises its errors, whatever the codec, as `DataError`."""

    def __init__(self, codec: str, source: Any) -> None:
        self._codec, self._source = codec, source

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        try:
            data = self._source.read(len(buffer))
        except _DAMAGE as error:
            if getattr(error, "errno", None):  # the disk's fault, or the network's
                raise
            raise _damaged(self._codec, error) from None
        buffer[: len(data)] = data
        return len(data)

    def close(self) -> None:
        self._source.close()
        super().close()


def _damaged(codec: str, error: Exception) -> DataError:
    cause = " ".join(str(error).split()) or "it ends too soon"
    if "requires too much memory" in cause:  # as after zstd --long=31
        return DataError(f"its {codec} window is over the limit of 128 MB: unpack it first")
    return DataError(f"the {codec} file is cut short or damaged ({cause:.200})")


class _XzStreams(io.RawIOBase):
    """Reads xz streams that follow one another.

    `lzma.open` would silently end the file at padding or at a damaged later stream, and so lose
    rows. It also has no limit on memory.
    """

    def __init__(self, stream: io.BufferedReader) -> None:
        self._stream, self._decoder = stream, lzma.LZMADecompressor(memlimit=MAX_XZ_BYTES)

    def read(self, size: int = -1) -> bytes:
        while True:
            packed = b""
            if self._decoder.eof:
                packed = self._decoder.unused_data
                while not (packed := packed.lstrip(b"\0")):
                    if not (packed := self._stream.read(_PIECE_BYTES)):
                        return b""
                self._decoder = lzma.LZMADecompressor(memlimit=MAX_XZ_BYTES)
            elif self._decoder.needs_input and not (packed := self._stream.read(_PIECE_BYTES)):
                raise EOFError("it ends too soon")
            try:
                if data := self._decoder.decompress(packed, size):
                    return data
            except lzma.LZMAError as error:
                if "limit" not in str(error):
                    raise
                raise DataError(
                    f"xz would take over {MAX_XZ_BYTES >> 20} MB to unpack it, which is the limit"
                ) from None


def _by_arrow(codec: str) -> Callable[[io.BufferedReader], Any]:
    return lambda stream: pa.CompressedInputStream(stream, codec)


#: For each codec, the pattern of its first bytes and what unpacks it.
_CODECS: dict[str, tuple[bytes, Callable[[io.BufferedReader], Any]]] = {
    "gzip": (rb"\x1f\x8b", lambda stream: gzip.GzipFile(fileobj=stream)),
    "zstd": (rb"\x28\xb5\x2f\xfd|[\x50-\x5f]\x2a\x4d\x18", _by_arrow("zstd")),
    "bzip2": (rb"BZh[1-9](1AY&SY|\x17rE8P\x90)", _by_arrow("bz2")),
    "xz": (rb"\xfd7zXZ", _XzStreams),
    "lz4": (rb"\x04\x22\x4d\x18", _by_arrow("lz4")),
}


def _only_member(content: Content, stack: ExitStack) -> Content | None:
    """Open the one data file of a zip archive, or return None if the archive is a workbook."""
    if not content.stream.seekable():
        raise UsageError("this is a zip archive or a workbook inside another: unpack it first")
    try:
        archive = stack.enter_context(zipfile.ZipFile(content.stream))
        members = [each for each in archive.infolist() if not each.filename.endswith("/")]
        if any(each.filename == "xl/workbook.xml" for each in members):
            content.stream.seek(0)
            return None
        member = _data_member(members)
        source = archive.open(member)
    except (UsageError, MemoryError):
        raise
    except (*_DAMAGE, ValueError, NotImplementedError) as error:
        raise _damaged("zip", error) from None
    others = [each.filename for each in members if each is not member]
    return content._replace(
        stream=stack.enter_context(io.BufferedReader(_Unpacked("zip", source))),
        name=member.filename.lower(),
        notes=(f"skipped in the archive, as not data: {listed(others)}",) if others else (),
    )


def _data_member(members: list[zipfile.ZipInfo]) -> zipfile.ZipInfo:
    if any(each.filename in _DOCUMENT_PARTS for each in members):
        raise UsageError("this is a document, or a workbook but no .xlsx: save it as .xlsx or CSV")
    found = members if len(members) == 1 else list(filter(_is_data, members))
    if not found:
        raise UsageError("this zip archive holds no data file")
    if len(found) > 1:
        raise UsageError(
            f"this zip archive holds {len(found):,} files that may be data "
            f"({listed([each.filename for each in found])}): unpack it, and give the folder"
        )
    [member] = found
    if member.flag_bits & 1:
        raise UsageError("this zip archive is encrypted: unpack it first")
    # Python unpacks the other methods with no bound on the size of a piece.
    if member.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
        raise UsageError("this zip archive uses another method than deflate: unpack it first")
    return member


def _is_data(member: zipfile.ZipInfo) -> bool:
    names = [name for name in re.split(r"[/\\]", member.filename) if name != "."] or [""]
    return bool(member.file_size) and not any(map(is_hidden, names)) and not is_stranger(names[-1])
