import pytest

from beam_fkc import Fields
from beam_fkc._errors import DataError
from beam_fkc._formats.avro import container, decoders
from beam_fkc._formats.whole_table import read_table
from beam_fkc._records.fitting import resolve_patterns, with_dimensions
from beam_fkc._records.frames import read_vectors
from beam_fkc._records.mapping import map_table
from beam_fkc.io import Dialect, survey
from tests.io.mock_registry import serving
from tests.io.support import PLAIN, V1, V2
from tests.records.support import METRIC, points


@pytest.fixture(params=["columns", "rows"])
def decoder(request, monkeypatch):
    """One decoder alone, so that neither can cover for the other."""
    if request.param == "rows":
        monkeypatch.setattr(decoders, "_native_decoder", lambda: None)
    else:
        monkeypatch.delattr(container, "decode_by_rows")


@pytest.fixture
def read_text(tmp_path):
    """Give a function that reads text, and returns its points, its rejects' reasons and notes."""

    def read(content, fields=PLAIN, chunk_bytes=1 << 20, **dialect):
        path = tmp_path / "in"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        found = survey(path, fields, dialect=Dialect(**dialect))
        tables = found.tables(chunk_bytes=chunk_bytes)
        results = [map_table(table, found.fields, METRIC) for table in tables]
        reasons = [reject["reason"] for result in results for reject in result.rejected]
        return points(*results), reasons, " ".join(found.notes)

    return read


@pytest.fixture
def registry(monkeypatch):
    monkeypatch.setattr("beam_fkc._formats.messages.registry.FIRST_PAUSE", 0.001)
    monkeypatch.setattr("beam_fkc._formats.messages.registry.GRACE_SECONDS", 0)
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    with serving() as server:
        server.add(1, V1)
        server.add(2, V2)
        yield server


@pytest.fixture
def write(tmp_path):
    def write(content, name="in"):
        (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return tmp_path / name

    return write


@pytest.fixture(params=["survey", "read_table"])
def vectors(request):
    """Give a function that reads a file's features, as a run does or as one whole table."""

    def by_survey(path, *features, **dialect):
        found = survey(path, Fields(features or ["*"]), dialect=Dialect(**dialect))
        results = [map_table(table, found.fields, METRIC) for table in found.tables()]
        for result in results:
            for reject in result.rejected:
                raise DataError(reject["reason"])
        return [point["vector"] for point in points(*results)]

    def by_table(path, *features, **dialect):
        features = features or ("*",)
        table = read_table([str(path)], Dialect(**dialect), features).table
        fields = with_dimensions(resolve_patterns(Fields(features), table)[0], table)
        return read_vectors(table, fields, METRIC).tolist()

    read = by_survey if request.param == "survey" else by_table
    return lambda *args, **dialect: sorted(read(*args, **dialect))
