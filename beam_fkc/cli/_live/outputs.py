"""The sinks of a live run, one for each kind of destination that a flag can name."""

import contextlib
import io
import os
import sys
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import Any

from beam_fkc._engine.outputs import LATE, REJECTED
from beam_fkc._engine.settings import Settings
from beam_fkc._errors import UsageError
from beam_fkc._local.commits import Committer
from beam_fkc._local.files import Extent, LinesFile, Part, RollingFiles, decode_output, path_from
from beam_fkc._local.keys import SUMMARIES
from beam_fkc._local.ports import Sink
from beam_fkc._local.state.manifest import RUNNING
from beam_fkc.cli._jobs.status import say
from beam_fkc.cli._spec import STANDARD, Job, is_broker
from beam_fkc.io._json_output import encode_json
from beam_fkc.io._paths import is_local
from beam_fkc.io._write.atomic import Assemble, Encode, naming_errors
from beam_fkc.io._write.formats import CSV, ending_of, reject_format, row_format, summary_format

FLAGS = {SUMMARIES: "--output", REJECTED: "--rejects", LATE: "--late"}


@contextlib.contextmanager
def open_sinks(
    job: Job, settings: Settings, committer: Committer | None, stopped: Callable[[], bool]
) -> Iterator[dict[str, Sink]]:
    """Topics come first, and then each file is checked, so that a refusal harms no file."""
    places = {name: job.outputs.get(flag) for name, flag in FLAGS.items()}
    with contextlib.ExitStack() as stack:
        sinks: dict[str, Sink] = {}
        for name, place in places.items():
            if place is None or place == STANDARD:
                sinks[name] = _Stdout() if place else _Dropped()
            elif is_broker(place):
                from beam_fkc.cli._live.kafka import open_sink

                sinks[name] = stack.enter_context(open_sink(job, FLAGS[name], place, stopped))
        files = {name: place for name, place in places.items() if place and name not in sinks}
        formats = {
            n: _output_format(job, settings) if n == SUMMARIES else reject_format(files[n])
            for n in files
        }
        lines = {n: p for n, p in files.items() if formats[n][0] is encode_json and is_local(p)}
        table: dict[str, Any] = {}
        if SUMMARIES in files and ending_of(job.output) == CSV and is_local(job.output):
            encode, assemble = formats[SUMMARIES]
            assemble((), empty := io.BytesIO())
            lines[SUMMARIES], table = job.output, {"encode": encode, "header": empty.getvalue()}
        if committer is not None:
            if table and committer.resumed:
                _check_header(job.output, table["header"])
            _recover(lines, committer, replayed=job.inputs[0] != STANDARD)
        for name, path in files.items():
            if name in lines:
                state = committer.folder.path if committer else None
                file = LinesFile(path, state, **(table if name == SUMMARIES else {}))
                sinks[name] = stack.enter_context(contextlib.closing(file))
            else:
                sinks[name] = RollingFiles(path, *formats[name], durable=committer is not None)
        yield sinks


def _output_format(job: Job, settings: Settings) -> tuple[Encode, Assemble]:
    if not job.writes_rows:
        return summary_format(job.output)
    from beam_fkc._engine.rows.layout import RowLayout  # Other outputs need not wait for it.

    return row_format(job.output, RowLayout(settings, {}), whole=False)


def _check_header(path: str, header: bytes) -> None:
    """State does not depend on the kept columns, but the rows of one file do."""
    with contextlib.suppress(FileNotFoundError), open(path, "rb") as file:
        if not header.startswith(file.read(len(header))):
            raise UsageError(
                f"--output {path} has other columns than this run writes: give --output a new name"
            )


def _recover(lines: Mapping[str, str], committer: Committer, replayed: bool) -> None:
    """Brings the files back to the last commit. What no replay will write again is set aside."""
    resumed = committer.resumed
    saved = {n: decode_output(data) for n, data in resumed.outputs.items()} if resumed else {}
    folder = committer.folder.path
    continued = [n for n, path in lines.items() if _continues(FLAGS[n], path, saved.get(n), folder)]
    written_again = replayed and resumed is not None and resumed.status == RUNNING
    for name, output in saved.items():
        if isinstance(output, Part):
            output.write()
        elif name in continued:
            path = lines[name]
            ending = CSV if name == SUMMARIES and ending_of(path) == CSV else ".jsonl"
            aside = None if written_again else folder / f"uncommitted-{name}{ending}"
            if (surplus := output.cut_back(path, aside)) and aside:
                say(f"{path} had {surplus:,} bytes past the last commit: they are now in {aside}")


def _continues(flag: str, path: str, saved: Extent | Part | None, folder: Path) -> bool:
    """Whether the file is the one that was committed, perhaps moved. If not, it must be new."""
    if isinstance(saved, Extent):
        same = path_from(folder, path) == saved.path
        if saved.is_in(path) and (same or saved.length):
            return True
        if same and saved.length:
            raise UsageError(
                f"{flag} {path} no longer holds the {saved.length:,} bytes that the state in "
                f"{folder} has committed to it: put the file back, or give {flag} a new name"
            )
    if os.path.exists(path) and os.path.getsize(path):
        raise UsageError(
            f"{flag} {path} holds lines that the state in {folder} does not know, and is not "
            f"overwritten: move it away, or give {flag} a new name"
        )
    return False


class _Dropped:
    def add(self, entry: Mapping[str, Any]) -> None:
        pass

    def flush(self) -> None:
        pass

    def prepare(self) -> None:
        self.flush()

    def confirm(self) -> None:
        pass


class _Stdout(_Dropped):
    def add(self, entry: Mapping[str, Any]) -> None:
        with _naming_stdout():
            sys.stdout.buffer.write(encode_json(entry) + b"\n")

    def flush(self) -> None:
        with _naming_stdout():
            sys.stdout.buffer.flush()


@contextlib.contextmanager
def _naming_stdout() -> Iterator[None]:
    try:
        yield
    except BrokenPipeError:
        raise
    except OSError:
        with naming_errors("standard output"):
            raise
