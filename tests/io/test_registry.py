"""What the registry's answers do to messages: a decoded row, a reject, or a failed bundle."""

import base64
import json
import os
import pickle
import random
import struct

import apache_beam as beam
import pyarrow as pa
import pytest
from apache_beam.internal import pickler
from apache_beam.io.localfilesystem import LocalFileSystem
from apache_beam.options.pipeline_options import PipelineOptions

from beam_fkc import UsageError
from beam_fkc._formats.messages import registry as lookups
from beam_fkc._formats.messages import registry_access as access
from beam_fkc._formats.messages.decoding import avro_decoder_factory
from beam_fkc._formats.messages.encoding import dead_letter_message
from beam_fkc._records.column_names import FAULT, MESSAGE, RESERVED
from beam_fkc._records.mapping import map_table
from beam_fkc.io import DecodeAvro, EncodeAvro, RegistryAuth, RegistryError, load_schema
from deploy.local.certificates import Certificates
from tests.io.mock_registry import FIRST_NEW_ID, KEY_PASSWORD, serving
from tests.io.summaries import WITH_OUTLIERS
from tests.io.support import (
    DECIMAL,
    ENUM,
    FIELDS,
    V1,
    V2,
    AnyVector,
    array,
    confluent,
    datum,
    fates,
    long,
    record,
)

GOOD = confluent(1, datum(V1))
POS = record("Pos", x="double") | {"namespace": "geo"}
NUMBER = struct.pack("<d", 2.5)


@pytest.fixture(autouse=True)
def impatient(monkeypatch):
    for name, seconds in {"FIRST_PAUSE": 0.001, "GRACE_SECONDS": 0.01}.items():
        monkeypatch.setattr(f"beam_fkc._formats.messages.registry.{name}", seconds)
    monkeypatch.setenv("no_proxy", "127.0.0.1")


@pytest.fixture
def registry():
    with serving() as server:
        server.add(1, V1, "in-value")
        yield server


def fate(registry, message, **more):
    return fates(DecodeAvro("confluent", registry=registry.url, **more), [message])[message]


def refers(name, subject, version=1):
    return {"references": [{"name": name, "subject": subject, "version": version}]}


@pytest.mark.parametrize("name", ["geo.Pos", "Pos", "pos.avsc"])
def test_a_reference_may_have_any_name_and_be_soft_deleted(registry, name):
    registry.add(2, POS, "pos", deleted=True)
    registry.add(3, record("Leg", to="geo.Pos"), "leg", **refers(name, "pos"))
    both = refers("leg", "leg")["references"] + refers(name, "pos")["references"]
    registry.add(4, record(start="geo.Pos", leg="Leg"), references=both)
    found = fate(registry, confluent(4, NUMBER * 2))
    assert (found["start.x"], found["leg.to.x"]) == (2.5, 2.5)


def test_a_union_holds_several_kinds_of_event(registry):
    registry.add(2, POS, "pos")
    others = [record(f"E{n}", n="int") for n in range(63)]
    union = ["null", "geo.Pos", *others, record("Trip", at="geo.Pos")]
    registry.add(3, union, **refers("pos", "pos"))
    indices = (1, 65, 0, 66, -1)
    messages = [confluent(3, long(index) + NUMBER) for index in indices]
    found = fates(DecodeAvro("confluent", registry=registry.url), [*messages, GOOD])
    pos, trip, null, *outside = (found[message] for message in messages)
    assert (pos["x"], trip["at.x"], found[GOOD]["x"]) == (2.5, 2.5, 1.25)
    assert "branch 0 of a union, and it is not an Avro record" in null
    assert all("of no branch" in reason for reason in outside)


def test_ids_and_references_are_found_in_their_context(registry):
    registry.add(7, record("Pos", y="double") | {"namespace": "geo"}, "pos")
    registry.add(2, POS, ":.east:pos")
    registry.add(1, record(at="geo.Pos"), ":.east:trips-value", **refers("pos", "pos"))
    message = confluent(1, NUMBER)
    assert fate(registry, message, subject="trips-value")["at.x"] == 2.5
    by_guid = b"\1" + registry.versions[-1].guid.bytes + NUMBER
    assert fate(registry, by_guid, subject="trips-value")["at.x"] == 2.5
    assert fate(registry, GOOD, subject="other-value")["g"] == "a"
    registry.url += "/contexts/.east"
    assert fate(registry, message)["at.x"] == 2.5
    assert fate(registry, message, subject="other-value")["at.x"] == 2.5


def test_a_guid_names_a_schema_and_a_header_does_not(registry):
    by_guid = b"\1" + registry.add(2, V2).guid.bytes + datum(V2)
    unknown, short, bare = b"\1" + bytes(16) + datum(V2), b"\1" + bytes(9), datum(V2)
    decode = DecodeAvro("confluent", registry=registry.url)
    found = fates(decode, [GOOD, by_guid, unknown, short, bare])
    assert (found[GOOD]["x"], found[by_guid]["note"]) == (1.25, "hi")
    assert "00000000-0000-0000-0000-000000000000, and the registry does not know" in found[unknown]
    assert "a schema id in a Kafka header is not read" in found[bare]
    assert "starts with 01" in found[short]


@pytest.mark.parametrize("status", [400, 403, 404, 422, 500])
def test_an_error_for_one_id_is_a_reject_and_for_all_a_failure(registry, monkeypatch, status):
    """The stray message is all that the decoder ever sees, as it may be after a restart."""
    registry.broken["/schemas/ids/5"] = status
    assert f"(status {status}" in fate(registry, confluent(5, NUMBER))
    monkeypatch.setattr("beam_fkc._formats.messages.registry.RETRY_SECONDS", 0.05)
    registry.troubles = [status] * 999
    with pytest.raises(RegistryError, match=str(status)):
        fate(registry, GOOD)


@pytest.mark.parametrize("status", [403, 404, 500])
def test_an_error_that_passes_rejects_nothing(registry, status):
    registry.troubles = [status]
    assert fate(registry, GOOD)["x"] == 1.25


class Clock:
    """Stands in for the registry module's `time`, so that waiting takes none."""

    def __init__(self):
        self.now, self.on_sleep = 1000.0, lambda: None

    def monotonic(self):
        return self.now

    def sleep(self, seconds):
        self.now += seconds
        self.on_sleep()


@pytest.fixture
def clock(impatient, monkeypatch):
    for name, value in {"time": Clock(), "FIRST_PAUSE": 2, "GRACE_SECONDS": 30}.items():
        monkeypatch.setattr(lookups, name, value)
    return lookups.time


def worker(registry, auth=None):
    """Return a function that says which messages of a batch one long-lived decoder rejects."""
    decoder = avro_decoder_factory("confluent", (), registry.url, auth, None)()

    def rejected(*messages):
        tables = decoder.tables(pa.table({MESSAGE: pa.array(messages, pa.large_binary())}))
        return [m for t in tables if FAULT in t.schema.names for m in t[MESSAGE].to_pylist()]

    return rejected


@pytest.mark.parametrize("status", [40403, 403, 500])
def test_a_fault_of_one_id_that_lasts_twenty_seconds_rejects_nothing(registry, clock, status):
    registry.add(7, V1)
    registry.broken["/schemas/ids/7"], mended = status, clock.now + 20
    clock.on_sleep = lambda: clock.now >= mended and registry.broken.clear()
    assert worker(registry)(GOOD, confluent(7, datum(V1))) == []


def test_a_stray_id_is_awaited_once_and_read_as_soon_as_it_is_registered(registry, clock):
    rejected, stray, start = worker(registry), confluent(7, datum(V1)), clock.now
    assert [rejected(GOOD, stray) for _ in range(3)] == [[stray]] * 3
    assert clock.now - start == 30
    registry.add(7, V1)
    assert rejected(GOOD, stray) == []


def test_endless_stray_ids_take_a_small_share_of_the_time(registry, clock):
    rejected, start = worker(registry), clock.now
    for number in range(100, 130):
        assert len(rejected(GOOD, confluent(number, NUMBER))) == 1
        clock.now += 10
    assert clock.now - start <= 300 + 2 * 30 + 300 / 10


def test_an_account_that_may_read_only_ids_gets_past_a_forbidden_one(registry):
    registry.add(5, V1, "ours")
    registry.forbidden, registry.hides_ids = {"in-value"}, True
    registry.broken["/subjects"] = 403
    assert worker(registry)(*[confluent(5, datum(V1))] * 2, GOOD) == [GOOD]


def test_a_forbidden_id_is_a_reject_only_if_the_account_can_read_something(registry):
    registry.add(2, V1, "theirs")
    registry.add(3, V1, "ours-value")
    registry.forbidden, registry.hides_ids = {"theirs", "in-value"}, True
    for message in (confluent(2, NUMBER), confluent(404, NUMBER)):
        assert "refuses access to it" in fate(registry, message)
    registry.broken["/subjects"] = 403
    assert "refuses access to it" in fate(registry, GOOD, subject="ours-value")
    registry.broken, registry.forbidden = {}, {"theirs", "in-value", "ours-value"}
    with pytest.raises(RegistryError, match="check the credentials"):
        fate(registry, GOOD, subject="ours-value")


@pytest.mark.parametrize(
    ("body", "said"),
    [
        ({"schema": "[" * 10**5}, "too deep"),
        ({"schema": "{"}, "not JSON"),
        ({"schema": None}, "fails on it"),
        ({"schemaType": "\ud800"}, "not Avro"),
        ({"references": 7}, "fails on it"),
        ({"references": [{"name": "a"}]}, "lacks a name"),
        (refers("a", "gone"), "version 1 of 'gone': the registry does not know it"),
        (refers("a", "in-value", 9), "version 9 of 'in-value'"),
        (refers("a", "\ud800"), "version 1 of"),
        (refers("a", "odd") | {"schema": '"Missing"'}, "not defined"),
    ],
)
def test_an_odd_answer_is_a_reject(registry, body, said):
    registry.add(2, V1, "odd").body.update(body)
    assert said in fate(registry, confluent(2, datum(V1)))


def test_a_flood_of_stray_ids_neither_floods_the_registry_nor_hides_a_real_id(registry):
    registry.add(2**30, V1)
    strays = [confluent(2**24 + n, NUMBER) for n in range(1000)]
    large = [confluent(2**30, datum(V1, x=x)) for x in (1.0, 2.0)]
    found = fates(DecodeAvro("confluent", registry=registry.url), [*strays, *large, GOOD])
    assert [found[message]["x"] for message in (*large, GOOD)] == [1.0, 2.0, 1.25]
    assert "not looked up" in found[strays[-1]]
    assert len(registry.calls) == 66


PARTS = [
    *(None, True, -1, 2**70, 1.5, "", "\0", "\ud800", "a.b", ".", "P", "null", "bytes", [], {}),
    *(*RESERVED, "x", "g", ENUM, DECIMAL, array("null"), array([]), ["null", "P"], record("Q")),
]


def damaged(part, rng):
    if rng.random() < 0.04:
        return rng.choice(PARTS)
    if isinstance(part, dict):
        return {name: damaged(each, rng) for name, each in part.items() if rng.random() > 0.01}
    return [damaged(each, rng) for each in part] if isinstance(part, list) else part


@pytest.mark.parametrize("fields", [FIELDS, None])
def test_no_schema_fails_a_bundle(registry, fields):
    rng, inner = (
        random.Random(1),
        record("In", e=ENUM, d=DECIMAL, m={"type": "map", "values": "int"}),
    )
    schema = record(x="double", y="double", g="string", z=["null", inner], w=array("long"))
    bodies = [datum(V1) + bytes(2), bytes(19), bytes(20), b"\2" * 30]
    ids = range(2, 2 + 30 * int(os.environ.get("BEAM_FKC_FUZZ", "1")))
    decoder, points = avro_decoder_factory("confluent", (), registry.url, None, fields)(), 0
    for schema_id in ids:
        odd = damaged(schema if schema_id % 4 else [schema, POS], rng)
        registry.add(schema_id, odd if schema_id > 2 else schema)
        batch = [confluent(schema_id, body) for body in bodies]
        tables = decoder.tables(pa.table({MESSAGE: pa.array(batch, pa.large_binary())}))
        mapped = [map_table(table, FIELDS, AnyVector()) for table in tables]
        rejects = [json.loads(dead_letter_message(e)[1]) for each in mapped for e in each.rejected]
        assert sum(each.read for each in mapped) == len(batch)
        points += len(batch) - len(rejects)
    assert 0 < points < len(ids) * 2


def test_an_empty_union_does_not_crash_the_process(registry):
    registry.add(2, record(x="double", z=["null", array([])]))
    assert fate(registry, confluent(2, NUMBER + b"\2\0")) == {"x": 2.5, "z": "[]"}


@pytest.mark.parametrize("name", RESERVED)
def test_a_field_with_a_reserved_name_is_not_read(registry, name):
    registry.add(2, record(x="double", **{name: "double"}))
    assert fate(registry, confluent(2, NUMBER * 2), fields=FIELDS) == {"x": 2.5}


def summary_id(registry, **more):
    encode = EncodeAvro("confluent", registry.url, "out-value", **more).register()
    calls = len(registry.calls)
    _, value = pickler.roundtrip(encode._encoder)(WITH_OUTLIERS[0])
    assert len(registry.calls) == calls
    return int.from_bytes(value[:5])


def test_a_read_only_account_writes_a_schema_that_is_there(registry):
    registry.read_only = True
    with pytest.raises(RegistryError, match=r"as out-value .*to write it"):
        summary_id(registry)
    registry.add(8, load_schema("summary"), "out-value")
    assert summary_id(registry) == 8
    registry.read_only = False
    assert summary_id(registry, schema_version=2) == FIRST_NEW_ID


@pytest.mark.parametrize(("status", "said"), [(409, "not compatible"), (42205, "read-only")])
def test_a_subject_that_takes_no_new_schema_is_told(registry, status, said):
    registry.broken["/subjects/out-value/versions"] = status
    with pytest.raises(RegistryError, match=said):
        summary_id(registry)


def test_a_local_runner_gets_in_with_a_private_ca_a_certificate_and_a_token(tmp_path):
    with serving(tmp_path / "tls", mutual=True) as registry:
        registry.add(1, V1)
        registry.token = "t0ken"
        auth = RegistryAuth(
            token="t0ken\n",
            ca=registry.ca,
            certificate=registry.certificate,
            key_password=KEY_PASSWORD,
        )
        assert summary_id(registry, registry_auth=auth) == FIRST_NEW_ID
        decode = DecodeAvro("confluent", registry=registry.url, registry_auth=auth)
        os.remove(registry.ca)  # It travels with the job.
        with beam.Pipeline("FnApiRunner") as pipeline:
            rows = pipeline | beam.Create([GOOD]) | decode
            rows | beam.Map(lambda table: (tmp_path / "x").write_text(str(table["x"][0])))
    assert (tmp_path / "x").read_text() == "1.25"
    assert "t0ken" not in repr(auth)


@pytest.mark.parametrize("how", ["text", "pair", "url", "token", "file", "variable", "key"])
def test_no_secret_is_pickled(tmp_path, monkeypatch, how):
    (files := Certificates(tmp_path, KEY_PASSWORD)).write()
    (tmp_path / "login").write_text("me:s3cret\n")
    if how == "variable":
        monkeypatch.setenv("BEAM_FKC_REGISTRY_AUTH", "me:s3cret")
    auth = {
        "text": "me:s3cret",
        "pair": ("me", "s3cret"),
        "token": RegistryAuth(token="s3cret"),
        "file": RegistryAuth(login_file=tmp_path / "login"),
        "key": RegistryAuth(
            ca=files.key_pair, certificate=files.key_pair, key_password=KEY_PASSWORD
        ),
    }.get(how)
    url = f"https://{'me:s3cret@' * (how == 'url')}127.0.0.1:9"
    steps = DecodeAvro("confluent", (), url, auth), EncodeAvro("confluent", url, "s", auth)
    sent = pickle.dumps([steps[0]._make_decoder, steps[1]._encoder])
    secrets = b"s3cret", base64.b64encode(b"me:s3cret"), b"PRIVATE KEY"
    assert [secret for secret in secrets if secret in sent] == []


def test_a_worker_elsewhere_takes_the_login_from_its_own_environment(registry, monkeypatch):
    registry.login = "me:s3cret"
    decode = DecodeAvro("confluent", registry=registry.url, registry_auth="me:s3cret")
    assert fates(decode, [GOOD])[GOOD]["x"] == 1.25
    monkeypatch.setattr(access, "_GIVEN", {})  # as in another process
    decode = pickler.roundtrip(decode)
    with pytest.raises(RegistryError, match="set BEAM_FKC_REGISTRY_AUTH in the workers' env"):
        fates(decode, [GOOD])
    monkeypatch.setenv("BEAM_FKC_REGISTRY_AUTH", "me:s3cret")
    assert fates(decode, [GOOD])[GOOD]["x"] == 1.25


def test_a_job_for_a_cluster_is_told_what_its_workers_need(recwarn):
    def build(auth, *flags):
        pipeline = beam.Pipeline("PortableRunner", PipelineOptions(list(flags)))
        pipeline | beam.Impulse() | DecodeAvro("confluent", (), "http://127.0.0.1:9", auth)
        return [str(each.message) for each in recwarn if "registry" in str(each.message)]

    assert build(None) == build("me:s3cret", "--environment_type=LOOPBACK") == []
    [said] = build("me:s3cret")
    assert said.endswith("every worker must have the variable BEAM_FKC_REGISTRY_AUTH")


def test_a_token_in_a_file_is_read_again_when_it_has_expired(registry, clock, tmp_path):
    (path := tmp_path / "token").write_text("first\n")
    registry.token, rejected = "first", worker(registry, RegistryAuth(token_file=path))
    assert rejected(GOOD) == []
    registry.add(2, V1)
    registry.token, renewed = "second", clock.now + 60
    clock.on_sleep = lambda: clock.now >= renewed and path.write_text("second")
    assert rejected(confluent(2, datum(V1))) == []


def test_a_login_file_may_be_in_a_bucket(registry, tmp_path):
    class Vault(LocalFileSystem):
        @classmethod
        def scheme(cls):
            return "vault"

        def open(self, path, *args, **named):
            return super().open(path.removeprefix("vault://"), *args, **named)

    registry.login = "me:s3cret"
    (tmp_path / "login").write_text("me:s3cret\n")
    assert worker(registry, RegistryAuth(login_file=f"vault://{tmp_path}/login"))(GOOD) == []


def test_a_fault_of_tls_is_told_at_once(registry, tmp_path, monkeypatch, caplog):
    monkeypatch.setattr("beam_fkc._formats.messages.registry.RETRY_SECONDS", 0.05)
    (other := Certificates(tmp_path / "other", KEY_PASSWORD)).write()
    with serving(tmp_path, mutual=True) as secured:
        monkeypatch.setenv("SSL_CERT_FILE", str(other.authority))
        with pytest.raises(RegistryError, match="certificate is not trusted"):
            fate(secured, GOOD)
        monkeypatch.setenv("SSL_CERT_FILE", secured.ca)
        for ca, said in [(other.authority, "not trusted"), (secured.ca, "a client certificate")]:
            with pytest.raises(RegistryError, match=f"TLS with .*{said}"):
                fate(secured, GOOD, registry_auth=RegistryAuth(ca=ca))
        alone = RegistryAuth(certificate=secured.certificate, key_password=KEY_PASSWORD)
        assert "does not know it" in fate(secured, GOOD, registry_auth=alone)
    assert "trying again" not in caplog.text


@pytest.mark.parametrize(
    ("scheme", "given", "said"),
    [
        ("https", {"ca": "absent.pem"}, "cannot read absent.pem"),
        ("https", {"ca": "host.p12"}, "not in PEM"),
        ("https", {"certificate": "authority.pem"}, "its key is missing"),
        ("https", {"certificate": "host.pem"}, "another password"),
        ("https", {"key": "host.pem"}, "needs its certificate"),
        ("http", {"ca": "authority.pem"}, "need an https"),
        ("http", {"token": "s3cret", "login": "a:b"}, "not both"),
        ("http", {"token": "s3cret\nHost: x"}, "one word"),
    ],
)
def test_credentials_that_cannot_work_are_refused(tmp_path, monkeypatch, scheme, given, said):
    Certificates(tmp_path, KEY_PASSWORD).write()
    monkeypatch.chdir(tmp_path)
    with pytest.raises(UsageError, match=said) as raised:
        DecodeAvro("confluent", (), f"{scheme}://127.0.0.1", RegistryAuth(**given))
    assert "s3cret" not in str(raised.value)
