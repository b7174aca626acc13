"""A pubsub:// input: attributes, defaults and schema revisions. A stand-in takes Beam's reader."""

import base64
import json
from types import SimpleNamespace

import pytest
from apache_beam.io.gcp import pubsub as beam_pubsub
from apache_beam.testing.test_stream import TestStream as Stream

from beam_fkc.io import pubsub
from tests.io.support import datum, record

START = 1_700_000_040
FIRST = record(x="double", g="string", t="long", a=["null", "double"])
SECOND = record(a=["null", "double"], g="string", t="long", x="double")
RUN = (
    "run pubsub://projects/p-roject/subscriptions/s --features x --group g --time t --quota a=9 "
    "--window 1m --every 1m --runner BundleBasedDirectRunner --schema schema.json "
    "--output out/s.jsonl --rejects out/bad.jsonl --late out/late.jsonl"
)


def listing(**schemas):
    return [
        {"revisionId": revision, "type": "AVRO", "definition": json.dumps(schema)}
        for revision, schema in schemas.items()
    ]


def message(schema, second, revision="one", encoding="BINARY"):
    said = {"googclient_schemarevisionid": revision, "googclient_schemaencoding": encoding}
    data = datum(schema, x=second + 0.1, t=START + second, a=None)
    return beam_pubsub.PubsubMessage(data, said if revision else {})


@pytest.fixture
def job(command, monkeypatch, tmp_path, lines):
    """Runs the command on bundles of messages. The result has what the reader was asked for."""

    def run(schema, bundles, flags=""):
        def reader(**keywords):
            run.asked = keywords
            stream = Stream().advance_watermark_to(START)
            for number, bundle in enumerate(bundles, 1):
                stream.add_elements([m if keywords["with_attributes"] else m.data for m in bundle])
                stream.advance_watermark_to(START + 10 * number)
            return stream.advance_watermark_to_infinity()

        beams = SimpleNamespace(**vars(beam_pubsub) | {"pubsub": True, "ReadFromPubSub": reader})
        monkeypatch.setattr(pubsub, "pubsub", beams)
        (tmp_path / "schema.json").write_text(json.dumps(schema))
        return command(f"{RUN} {flags}")

    run.written = lambda name: [e for path in tmp_path.glob(f"out/{name}-*") for e in lines(path)]
    return run


@pytest.mark.parametrize(("flags", "late"), [("", 0), ("--max-delay 0", 1)])
def test_records_may_come_out_of_order_by_default(job, flags, late):
    outcome = job(
        FIRST, [[message(FIRST, at) for at in some] for some in ([1], [70] * 4, [30])], flags
    )
    assert outcome.status == 0, outcome.stderr
    assert len(job.written("late")) == late
    assert ("defaults for Pub/Sub: --max-delay 1m" in outcome.stderr) == (not flags)
    assert "if the topic has a schema of its own" in outcome.stderr


@pytest.mark.parametrize("schema", [FIRST, listing(one=FIRST)])
def test_the_attributes_reach_the_reader(job, schema):
    outcome = job(schema, [[message(FIRST, 1)]], "--time-attribute sent --id-attribute trip")
    assert outcome.status == 0, outcome.stderr
    assert (job.asked["timestamp_attribute"], job.asked["id_label"]) == ("sent", "trip")


@pytest.mark.parametrize("flag", ["--time-attribute", "--id-attribute"])
def test_no_other_input_takes_an_attribute(piped, flag):
    outcome = piped(f"--features x --group g --quota a=1 --window 1m --every 1m {flag} a", b"")
    assert outcome.status == 2
    assert f"{flag} applies only to a pubsub:// input" in outcome.stderr


def test_each_message_is_read_by_its_revision_or_rejected(job):
    unread = {
        "revision, three, is not among those": message(FIRST, 5, "three"),
        "encoding is JSON, not BINARY": message(FIRST, 6, encoding="JSON"),
        "names no schema revision": message(FIRST, 7, None),
    }
    mixed = [message(FIRST, 3), message(SECOND, 4, "two"), *unread.values()]
    bundles = [[message(FIRST, 1)], [message(SECOND, 2, "two")], mixed]
    outcome = job(listing(one=FIRST, two=SECOND), bundles)
    assert outcome.status == 0, outcome.stderr
    [summary] = job.written("s")
    assert sorted(center["vector"] for center in summary["centers"]) == [
        [second + 0.1] for second in (1, 2, 3, 4)
    ]
    reasons = {
        base64.b64decode(e["record"]["__message__"]): e["reason"] for e in job.written("bad")
    }
    assert len(reasons) == len(unread)
    assert [words for words, sent in unread.items() if words not in reasons[sent.data]] == []


@pytest.mark.parametrize(
    ("schema", "flags", "words"),
    [
        ([{"revisionId": "one", "type": "AVRO"}], "", "--view=full"),
        ([{"revisionId": "one", "type": "PROTOCOL_BUFFER"}], "", "only AVRO is read"),
        (listing(one={"type": "long"}), "", "the revision one in schema.json cannot be used"),
        (listing(one=record(y="double")), "", "there is no column 'x'"),
        (listing(one=FIRST), "--schema schema.json", "must be the only --schema"),
        (listing(one=FIRST), "--framing single-object", "with the plain framing"),
    ],
)
def test_revisions_that_cannot_be_followed_are_refused(job, schema, flags, words):
    outcome = job(schema, [], flags)
    assert outcome.status == 2
    assert words in outcome.stderr


def test_a_message_that_was_read_survives_its_coder():
    sent, coder = message(FIRST, 1), pubsub._ReceivedCoder()
    copy = coder.decode(coder.encode(sent))
    assert (copy.data, copy.attributes) == (sent.data, sent.attributes)
