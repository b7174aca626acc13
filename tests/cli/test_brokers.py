"""The command's wiring for brokers. Stand-ins take their place: tests/cluster has real ones."""

import json
import logging

import apache_beam as beam
import fastavro
import pytest
from apache_beam.runners.direct.direct_runner import DirectPipelineResult
from apache_beam.testing.test_stream import TestStream as Stream

from beam_fkc import io
from tests.io.support import datum, record

SCHEMA = record(x="double", g="string", t="long")
START = 1_700_000_040
FLAGS = "--features x --group g --time t --window 1m --every 1m"
KAFKA = f"run kafka://127.0.0.1:9/in {FLAGS} --quota a=1 --output out.jsonl"
PUBSUB = (
    f"run pubsub://projects/p-roject/subscriptions/s {FLAGS} --quota a=1 --schema p.avsc "
    "--max-delay 0 --runner BundleBasedDirectRunner"
)


@pytest.fixture(autouse=True)
def schema(tmp_path):
    (tmp_path / "p.avsc").write_text(json.dumps(SCHEMA))


@pytest.fixture
def subscription(monkeypatch):
    """Two windows, a bad message and a straggler, each in a bundle of its own."""
    stream = Stream().advance_watermark_to(stamp := START)
    for seconds in ([1, 2], [61] * 4, None, [3], [62]):
        stream.add_elements(
            [datum(SCHEMA, t=START + each) for each in seconds] if seconds else [b"?"]
        )
        stream.advance_watermark_to(stamp := stamp + 10)
    monkeypatch.setattr(io, "ReadPubSub", lambda _, **__: stream.advance_watermark_to_infinity())


def avro_rows(paths):
    rows = []
    for path in sorted(paths):
        with path.open("rb") as file:
            rows += fastavro.reader(file)
    return rows


@pytest.mark.usefixtures("subscription")
def test_a_stream_gives_rolling_files(command, lines, tmp_path):
    outcome = command(f"{PUBSUB} --output out/s.avro --rejects out/bad.jsonl --late out/late.avro")
    assert outcome.status == 0, outcome.stderr
    parts = sorted(tmp_path.glob("out/s-*.avro"))
    assert [[s["count"] for s in avro_rows([part])] for part in parts] == [[2], [5]]
    [bad] = tmp_path.glob("out/bad-*.jsonl")
    assert [entry["record"] for entry in lines(bad)] == [{"__message__": "Pw=="}]
    [late] = avro_rows(tmp_path.glob("out/late-*.avro"))
    assert json.loads(late["record"])["t"] == START + 3
    assert len(list((tmp_path / "out").iterdir())) == 4


@pytest.mark.usefixtures("subscription")
def test_dead_letters_go_beside_a_file_output_by_default(command, tmp_path):
    assert command(f"{PUBSUB} --output out/s.avro").status == 0
    stems = {path.name.partition("-")[0] for path in (tmp_path / "out").iterdir()}
    assert stems == {"s", "s.late", "s.rejects"}


@pytest.mark.usefixtures("subscription")
def test_topics_get_messages_and_a_bad_record_stops_nothing(command, monkeypatch, tmp_path, caplog):
    def publish(pair, name):
        with (tmp_path / name).open("ab") as file:
            file.write(pair[1].hex().encode() + b"\n")

    monkeypatch.setattr(io, "WritePubSub", lambda url: beam.Map(publish, url.rpartition("/")[2]))
    topics = "pubsub://projects/p-roject/topics"
    outcome = command(
        f"{PUBSUB} --output {topics}/out --output-framing single-object --late {topics}/late"
        " --drop-dead-letters"
    )
    assert outcome.status == 0, outcome.stderr
    assert [line[:4] for line in (tmp_path / "out").read_text().split()] == ["c301"] * 2
    assert json.loads(bytes.fromhex((tmp_path / "late").read_text()))["reason"].startswith("late")
    assert "it is too short" in caplog.text


@pytest.mark.usefixtures("subscription")
def test_a_stream_takes_outliers_shards_sticky_centers_and_moving_quotas(command, tmp_path):
    (tmp_path / "own.json").write_text('{"other": {"b": 1}}')
    flags = "--k-per-window 1 --key g --quotas-by-key own.json --outliers 1 --sticky 0.1 --shards 2"
    outcome = command(f"{PUBSUB.replace('--quota a=1', flags)} --output out/s.avro")
    assert outcome.status == 0, outcome.stderr
    summaries = avro_rows(tmp_path.glob("out/s-*.avro"))
    assert [(s["count"], s["quotas"], len(s["centers"])) for s in summaries] == [
        (count, {"a": 1}, 1) for count in (2, 5)
    ]


@pytest.mark.usefixtures("subscription")
def test_ctrl_c_cancels_the_job(command, monkeypatch):
    cancelled, wait = [], DirectPipelineResult.wait_until_finish

    def interrupt(result):
        wait(result)
        raise KeyboardInterrupt

    monkeypatch.setattr(DirectPipelineResult, "wait_until_finish", interrupt)
    monkeypatch.setattr(DirectPipelineResult, "cancel", lambda _: cancelled.append(True))
    outcome = command(f"{PUBSUB} --output out.avro")
    assert (outcome.status, cancelled) == (130, [True])
    assert "the job was cancelled" in outcome.stderr


@pytest.mark.parametrize("verbose", ["", "--verbose"])
def test_kafka_settings_pass_through_and_secrets_stay_out_of_sight(
    command, monkeypatch, tmp_path, caplog, verbose
):
    (tmp_path / "client.properties").write_text(
        "# a comment\n\ngroup.id = old\nsasl.jaas.config=Plain required \\\n"
        '    password="file\\u002dsecret";\n'
    )
    seen = {}

    def fail(given):
        seen.update(given.brokers.kafka)
        logging.disable(logging.NOTSET)
        logging.getLogger("apache_beam").error("settings: %s", seen)
        raise ValueError(f"near file-secret in {seen}")

    monkeypatch.setattr("beam_fkc._hosts.beam.job.run", fail)
    outcome = command(
        f"{KAFKA} --runner FlinkRunner --schema p.avsc --kafka-config client.properties "
        f"--kafka group.id=new --kafka ssl.key.password=flag-secret {verbose}"
    )
    assert seen == {
        "group.id": "new",
        "sasl.jaas.config": 'Plain required password="file-secret";',
        "ssl.key.password": "flag-secret",
    }
    for said in (outcome.stderr, caplog.text):
        assert "'new'" in said
        assert "flag-secret" not in said
        assert "file-secret'" not in said
    assert "file-secret" not in outcome.errors[0]


@pytest.mark.parametrize(
    ("line", "said"),
    [
        (f"{KAFKA} --schema p.avsc --runner DirectRunner", "give --flink HOST:PORT"),
        (PUBSUB.replace("BundleBased", "") + " --output o.avro", "give --runner DataflowRunner"),
        (KAFKA, "never guessed"),
        (f"{KAFKA} --schema p.avsc --registry http://me:s3cret@127.0.0.1:9", "never guessed"),
        (f"{KAFKA} --schema p.avsc --kafka s3cret", "NAME=VALUE"),
        (f"{KAFKA} --schema p.avsc --kafka a=b ssl.key.password=s3cret", "only INPUT"),
        (f"{KAFKA} --schema p.avsc --kafka-config absent", "cannot read --kafka-config"),
        (f"{KAFKA} --schema p.avsc --late kafka://127.0.0.1:9/in", "its own output"),
        (f"{KAFKA} --schema p.avsc --output-framing plain", "applies only to"),
        (f"{KAFKA} --schema p.avsc --output-schema-version 3", "only to an Avro --output-framing"),
        (f"run - {FLAGS} --k 3 --max-points 500", "with max_points, k alone takes no groups"),
        ("run - --features x --group g --quota a=1 --window all", "give a stream a window"),
        (f"run - {FLAGS} --quota a=1 --output pubsub://projects/p/topics/t", "a Kafka topic"),
        (f"run - {FLAGS} --quota a=1 --runner FlinkRunner", "--runner does not apply"),
        (f"run - {FLAGS} --quota a=1 --schema p.avsc", "applies only to"),
        (f"run - {FLAGS} --quota a=1 --max-delay 5", "needs a unit"),
    ],
)
def test_a_mistake_is_one_message(command, line, said):
    outcome = command(line)
    [error] = outcome.errors
    assert outcome.status == 2
    assert said in error
    assert "s3cret" not in outcome.stderr
