"""What is refused before a job is submitted. tests/cluster has the same with a real job server."""

import socket

import pytest

from beam_fkc import Fields, UsageError
from beam_fkc._hosts.beam.runners import check_runner, make_pipeline
from beam_fkc._hosts.job import Job
from tests.released import graphs

FLAGS = "--features x --group g --time t --window 1m --every 1m --quota a=1 --framing json"
KAFKA = f"run kafka://127.0.0.1:9/in {FLAGS} --output kafka://127.0.0.1:9/out"
RECORDER = "tests.released.graphs.Recorder"
PORTABLE = "--runner=PortableRunner --job_endpoint=127.0.0.1:9"


def check(flags, **job):
    job = Job(["in.avro"], Fields(features=["x"]), {}, "out.jsonl", **job)
    check_runner(make_pipeline(flags.split()), job)


@pytest.mark.parametrize(
    "flags",
    [
        PORTABLE,
        f"{PORTABLE} --environment_type=DOCKER",
        f"{PORTABLE} --sdk_container_image=docker.io/apache/beam_python3.11_sdk:2.77.0",
        "--runner=FlinkRunner --flink_master=127.0.0.1:9",
    ],
)
def test_a_stock_image_is_refused_unless_checks_are_skipped(flags):
    with pytest.raises(UsageError, match="lacks beam-fkc"):
        check(flags)
    check(flags, skip_checks=True)


@pytest.mark.parametrize(
    "more",
    [
        "--sdk_container_image=ours:1",
        "--environment_type=DOCKER --environment_config=ours:1",
        "--environment_type=DOCKER --environment_options=docker_container_image=ours:1",
        "--environment_type=LOOPBACK",
        "--extra_package=beam_fkc.whl",
        "--requirements_file=requirements.txt",
    ],
)
def test_any_way_to_the_package_will_do(more):
    with pytest.raises(UsageError, match="lacks beam-fkc"):
        check(PORTABLE)
    check(f"{PORTABLE} {more}")


@pytest.mark.parametrize(
    ("more", "said"),
    [
        ("--runner FlinkRunner", "--checkpoints DIR"),
        ("--runner FlinkRunner -- --checkpointing_interval 0", "--checkpointing_interval over 0"),
        ("--runner FlinkRunner -- --checkpointing_interval soon", "invalid int value"),
        ("--runner FlinkRunner --drain --kafka-reader beam", "without --kafka-reader beam"),
        ("--kafka-reader packed", "only with --flink or --runner"),
        ("--checkpoints folder", "only with --flink"),
        ("--flink me:hunter2@host", "named as HOST:PORT"),
        (f"--runner {RECORDER}", "give --late and --rejects"),
        (f"--runner {RECORDER} --late late.jsonl", "give --rejects"),
        (f"--runner {RECORDER} --checkpoints folder", "only to a job on Flink"),
        (f"--runner {RECORDER} --drop-dead-letters --kafka auto.offset.reset=oldest", "earliest,"),
    ],
)
def test_a_job_that_cannot_work_is_one_message(command, more, said):
    outcome = command(f"{KAFKA} {more}")
    assert outcome.status == 2
    assert said in outcome.errors[0]


def test_a_job_server_that_does_not_answer(command):
    with socket.socket() as unused:
        unused.bind(("127.0.0.1", 0))
        endpoint = f"127.0.0.1:{unused.getsockname()[1]}"
        runner = f"--runner PortableRunner --job_endpoint {endpoint} --job_server_timeout 1"
        outcome = command(f"{KAFKA} {runner}")
    assert outcome.status == 2
    assert f"no job server answers at {endpoint}" in outcome.errors[0]


def test_all_that_flink_lacks_is_named_at_once(command, monkeypatch, tmp_path):
    monkeypatch.setenv("JAVA_HOME", str(tmp_path))
    monkeypatch.setattr("beam_fkc._hosts.beam.flink._lacks_input", lambda job: True)
    with socket.socket() as unused:
        unused.bind(("127.0.0.1", 0))
        outcome = command(f"{KAFKA} --flink 127.0.0.1:{unused.getsockname()[1]}")
    assert outcome.status == 2
    for fault in ("needs a JDK", "no Flink cluster answers", "no topic in"):
        assert fault in outcome.errors[0]


def test_a_password_in_the_finished_graph_is_refused(command, monkeypatch):
    """The stand-in for Java is not cleaned after, as a release of Beam might not be."""
    expand = graphs._Java.Expand

    def leaking(self, request):
        response = expand(self, request)
        step = response.components.transforms[f"{request.namespace}consume"]
        step.display_data.add(payload=b"ssl.key.password=hunter2")
        return response

    monkeypatch.setattr(graphs._Java, "Expand", leaking)
    flags = f"--runner {RECORDER} --drop-dead-letters --kafka ssl.key.password=hunter2"
    with graphs._stand_ins():
        outcome = command(f"run kafka://127.0.0.1:9/in {FLAGS} --output out.jsonl {flags}")
    assert (outcome.status, graphs.Recorder.graph) == (2, None)
    assert "would show a password" in outcome.errors[0]
