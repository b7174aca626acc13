"""What the command sends to topics on a runner, and with which settings."""

import base64
import bz2
import json

import apache_beam as beam
import pytest
from apache_beam.portability.api import beam_runner_api_pb2 as model
from apache_beam.testing.test_stream import TestStream as Stream

from beam_fkc import io
from tests.io.mock_registry import KEY_PASSWORD, serving
from tests.io.summaries import WITH_OUTLIERS
from tests.io.support import confluent, datum, record, run
from tests.released import graphs

START = 1_700_000_040
KAFKA = "kafka://127.0.0.1:9"
JOB = (
    "run pubsub://projects/p-roject/subscriptions/s --features x --group g --time t --window 1m "
    f"--every 1m --max-delay 0s --runner BundleBasedDirectRunner --output {KAFKA}/out "
    "--drop-dead-letters"
)
JSON_JOB = f"{JOB} --framing json --quota a=1"


def point(second, **more):
    return json.dumps({"x": 1.5, "g": "a", "t": START + second, **more}).encode()


class Topics:
    def __init__(self, folder):
        self.folder, self.given, self.settings = folder, [], {}

    def read(self, *_, **__):
        stream = Stream().advance_watermark_to(START)
        return stream.add_elements(self.given).advance_watermark_to_infinity()

    def write(self, url, settings, _):
        def send(pair, path):
            with path.open("a") as file:
                print(*(part.hex() for part in pair), sep=",", file=file)

        self.settings[name := url.rpartition("/")[2]] = settings
        (self.folder / name).touch()
        return beam.FlatMap(send, self.folder / name)

    def __getitem__(self, name):
        lines = (self.folder / name).read_text().split()
        return [tuple(map(bytes.fromhex, line.split(","))) for line in lines]


@pytest.fixture
def topics(monkeypatch, tmp_path):
    made = Topics(tmp_path)
    monkeypatch.setattr(io, "ReadPubSub", made.read)
    monkeypatch.setattr(io, "WriteKafka", made.write)
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    return made


@pytest.mark.parametrize(
    ("flags", "limit"),
    [("", 1 << 20), ("--output-framing plain --output-kafka max.request.size=3000", 3000)],
)
def test_too_large_a_summary_or_reject_stops_nothing(command, topics, flags, limit):
    large = [point(1, x=1000.0 * x, note="n" * (limit // 19)) for x in range(20)]
    topics.given = [*large, b"\xff" * limit, point(61, note="short")]
    outcome = command(
        f"{JOB} --framing json --quota a=20 --keep note --rejects {KAFKA}/bad {flags}"
    )
    assert outcome.status == 0, outcome.stderr
    [(_, summary)] = topics["out"]
    assert b"short" in summary
    assert all(len(key + value) <= limit - 93 for key, value in topics["bad"])
    rejects = sorted((json.loads(value) for _, value in topics["bad"]), key=lambda e: e["reason"])
    message, unwritten = (entry["record"] for entry in rejects)
    assert set(base64.b64decode(message["__message__"])) == {0xFF}
    assert rejects[1]["reason"].endswith(f"bytes, over the limit of {limit - 93:,}")
    assert (unwritten["window_end"], unwritten["count"]) == ("2023-11-14T22:15:00Z", 20)


def test_it_is_whole_in_a_file_of_rejects(command, topics, lines, tmp_path):
    (tmp_path / "in.jsonl").write_bytes(point(1, note="n" * 900) + b"\n" + point(2, x="bad"))
    outcome = command(
        f"run in.jsonl --features x --group g --keep note --k 1 --window all --output {KAFKA}/out "
        "--kafka max.request.size=900 --rejects bad.jsonl"
    )
    assert "1 entry was too large for a topic" in outcome.stderr
    [part] = tmp_path.glob("bad-*.jsonl")
    assert lines(part)[0]["record"]["centers"][0]["record"] == {"note": "n" * 900}
    assert (topics["out"], len(lines("bad.jsonl"))) == ([], 1)


def test_what_an_encoder_cannot_hold_is_logged_counted_and_found(tmp_path, caplog):
    good = WITH_OUTLIERS[0]
    summaries = [good, good | {"count": 2**64}, good | {"window_end": "10000-01-01T00:00:00Z"}]
    reject = {"key": None, "reason": "why", "record": {"n": 2**70}}

    def build(pipeline):
        given, encode = pipeline | beam.Create(summaries), io.EncodeAvro("plain")
        rejects = pipeline | "One" >> beam.Create([reject])
        return {
            "written": given | encode,
            "unwritten": given | encode.unwritten(),
            "rejects": rejects | io.EncodeJson(),
            "none": rejects | "Tiny" >> io.EncodeJson(max_bytes=10),
        }

    held, counts = run(build, tmp_path)
    assert [len(each) for each in held.values()] == [1, 2, 1, 0]
    assert all("Avro cannot hold" in entry["reason"] for entry in held["unwritten"])
    assert counts["unwritten"] == 3
    assert "Avro cannot hold" in caplog.text


@pytest.mark.parametrize(
    ("flags", "status", "said"),
    [
        ("--quota a=200", 2, "200 centers with 1,536 numbers each takes over 1,228,800 bytes"),
        ("--k-per-window 86 --output-framing plain", 2, "raise the Kafka setting max.request.size"),
        ("--quota a=200 --skip-checks", 0, "warning: a summary of 200 centers"),
        ("--quota a=40", 0, "warning: a summary of 40 centers"),
        ("--quota a=200 --key g --quotas-by-key own.json", 0, "warning: a summary of 200 centers"),
        ("--quota a=1 --kafka max.request.size=1MB", 2, "must be a number"),
        ("--quota a=200 --kafka max.request.size=9000000", 0, None),
        ("--k-per-window 85 --output-framing plain", 0, None),
    ],
)
def test_summaries_that_cannot_fit_are_refused_beforehand(command, topics, flags, status, said):
    topics.given = [b"not a record"]
    (topics.folder / "own.json").write_text('{"other": {"a": 1}}')
    outcome = command(f"{JOB} --framing json --dimensions 1536 {flags}")
    assert outcome.status == status, outcome.stderr
    assert said in outcome.stderr if said else "a summary of" not in outcome.stderr


def test_pubsub_has_a_limit_of_its_own(command, topics):
    job = JOB.replace(f"{KAFKA}/out", "pubsub://projects/p-roject/topics/t")
    outcome = command(f"{job} --framing json --dimensions 1536 --quota a=2000")
    assert "can have 9,999,000: write the summaries to files" in outcome.errors[0]


@pytest.mark.parametrize(
    ("flags", "expected"),
    [
        ("", {"sasl.password": "in-secret", "a": "1"}),
        ("--output-kafka a=2", {"sasl.password": "in-secret", "a": "2"}),
        (
            "--output-kafka-config out.properties --output-kafka b=2",
            {"x.password": "p-w", "b": "2"},
        ),
    ],
)
def test_outputs_may_have_settings_of_their_own(command, monkeypatch, tmp_path, flags, expected):
    (tmp_path / "in.properties").write_text("sasl.password=in-secret")
    (tmp_path / "out.properties").write_text("x.password=p-w")
    seen = []

    def fail(job):
        seen.extend([job.brokers.kafka, job.brokers.producer(job.output)])
        raise ValueError(seen)

    monkeypatch.setattr("beam_fkc._hosts.beam.job.run", fail)
    job = JSON_JOB.replace("pubsub://projects/p-roject/subscriptions/s", f"{KAFKA}/in")
    outcome = command(f"{job} --kafka-config in.properties --kafka a=1 {flags}")
    assert seen == [{"sasl.password": "in-secret", "a": "1"}, expected]
    assert "in-secret" not in outcome.stderr
    assert "p-w" not in outcome.stderr


@pytest.mark.parametrize(
    ("flags", "expected"),
    [("", {}), ("--output-kafka a=2", {"a": "2"}), ("--output-kafka-config out", {"b": "3"})],
)
def test_a_login_goes_only_to_its_own_brokers(command, monkeypatch, tmp_path, flags, expected):
    (tmp_path / "in").write_text("sasl.password=in-secret")
    (tmp_path / "out").write_text("b=3")
    jobs = []
    monkeypatch.setattr("beam_fkc._hosts.beam.job.run", jobs.append)
    job = JSON_JOB.replace("pubsub://projects/p-roject/subscriptions/s", "kafka://127.0.0.1:8/in")
    command(f"{job} --kafka-config in --late kafka://127.0.0.1:8/late {flags}")
    [job] = jobs
    assert job.brokers.producer(job.output) == expected
    assert job.brokers.producer(job.late) == {"sasl.password": "in-secret"}


def test_a_secured_registry_serves_input_and_output(command, topics, monkeypatch, tmp_path):
    schema = record(x="double", g="string", t="long")
    topics.given = [confluent(1, datum(schema, t=START))]
    monkeypatch.setenv("BEAM_FKC_REGISTRY_TOKEN", "t0ken")
    monkeypatch.setenv("BEAM_FKC_REGISTRY_KEY_PASSWORD", KEY_PASSWORD)
    with serving(tmp_path / "tls", mutual=True) as registry:
        registry.add(1, schema)
        registry.token, registry.read_only = "t0ken", True
        job = (
            f"{JOB} --quota a=1 --output-framing confluent --registry {registry.url} "
            f"--registry-ca {registry.ca} --registry-cert {registry.certificate} "
            f"--late {KAFKA}/late --output-kafka a=b"
        )
        [error] = command(job).errors
        assert "does not take the summaries' schema as out-value" in error
        assert registry.calls == ["/subjects/out-value", "/subjects/out-value/versions"]
        topics.given, given = [b"no summary follows"], topics.given
        assert (command(f"{job} --skip-checks").status, len(registry.calls)) == (0, 2)
        topics.given = given
        registry.add(5, io.load_schema("summary"), "out-value")
        assert command(job).status == 0
    assert [value[:5] for _, value in topics["out"]] == [confluent(5, b"")]
    assert topics.settings == {"out": {"a": "b"}, "late": {"a": "b"}}


def test_a_job_for_a_cluster_holds_no_registry_login(command, monkeypatch):
    monkeypatch.setenv("BEAM_FKC_REGISTRY_AUTH", "me:s3cret")
    job = (
        "run pubsub://projects/some-project/subscriptions/in --registry http://127.0.0.1:9 "
        "--features x --k 1 --window 1h --every 1h --drop-dead-letters --skip-checks "
        "--output pubsub://projects/some-project/topics/out --no_wait_until_finish"
    )
    with graphs._stand_ins():
        outcome = command(f"{job} {graphs._RUNNER}")
    assert outcome.status == 0
    assert "warning: no secret of the schema registry travels with the job" in outcome.stderr
    steps = [
        model.ParDoPayload.FromString(step.spec.payload).do_fn.payload
        for step in graphs.Recorder.graph.transforms.values()
        if step.unique_name.startswith("Decode") and step.spec.urn.endswith("pardo:v1")
    ]
    sent = b"".join(bz2.decompress(base64.b64decode(step)) for step in steps)
    assert b"127.0.0.1:9" in sent
    assert b"s3cret" not in sent
    assert base64.b64encode(b"me:s3cret") not in sent


@pytest.mark.parametrize(
    ("flags", "said"),
    [
        ("--registry-ca ca.pem", "--registry-ca applies only to the confluent framing"),
        ("--output-kafka-config absent", "cannot read --output-kafka-config"),
        ("--late kafka://127.0.0.1:8/late --kafka sasl.password=s3cret", "would share one login"),
        ("--output-kafka s3cret", "--output-kafka takes NAME=VALUE"),
        ("--output out.jsonl --output-kafka a=b", "applies only to a kafka:// output"),
        ("--output-kafka-config f --kafka a=b", "--kafka applies only to a kafka:// input"),
        ("--output-kafka=ssl.key.password=s3cret --output-kafka-config s3cret", "-config ***:"),
    ],
)
def test_a_mistake_is_one_message(command, topics, flags, said):
    [error] = command(f"{JSON_JOB} {flags}").errors
    assert said in error
    assert "s3cret" not in error


def test_labels_go_to_rolling_files_with_the_header_in_each(command, topics, tmp_path):
    topics.given = [point(1, n=0), point(61, n=1), point(62, n=2, x=4.0)]
    assert command(f"{JSON_JOB} --id n --labels l.csv").status == 0
    files = [path.read_text().splitlines() for path in tmp_path.glob("l-*.csv")]
    assert {lines[0] for lines in files} == {"id,center_id,distance,novel,key,window_end"}
    end = '"2023-11-14T22:15:00Z"'
    found = sorted(line for lines in files for line in lines[1:])
    assert found == ["0,,,,,", f"1,0,0,false,,{end}", f"2,0,2.5,true,,{end}"]
