"""Jobs that cannot work are refused with the real job server at hand, and never reach Flink."""

import apache_beam as beam
import pytest

from beam_fkc._cli.command import main
from deploy.local import flink
from deploy.local.topics import Topic
from tests.cluster.flights import job_flags

PUBSUB = "pubsub://projects/project/subscriptions/trips"


@pytest.fixture(scope="module")
def trips(cluster):
    return Topic(cluster.broker, "refused-in").url


@pytest.fixture
def refusal(cluster, flights, trips, capsys):
    def jobs():
        listed = flink.call(f"{cluster.rest}/jobs/overview")["jobs"]
        return [job["name"] for job in listed if job["name"] != "beam-fkc-check"]

    def of(*more, source=trips, own=None):
        """With `own` flags, the command starts the Java services itself."""
        output, before = f"--output=kafka://{cluster.broker}/out", jobs()
        words = ["run", source, output, *job_flags(), f"--schema={flights.schema}", *(own or ())]
        status = main([*words, "--", *(() if own else cluster.beam_flags), *more])
        assert (status, sorted(jobs())) == (2, sorted(before))
        return capsys.readouterr().err

    return of


def test_no_checkpoints(refusal):
    assert "--checkpointing_interval" in refusal("--checkpointing_interval=-1")


def test_a_mistyped_option_is_named(refusal):
    said = refusal("--checkpointing_interval=-1", "--checkpoint_interval=5")
    [warning] = (line for line in said.splitlines() if "warning" in line)
    assert "no option --checkpoint_interval" in warning


def test_an_image_without_the_package(refusal):
    stock = "--environment_type=DOCKER", "--environment_config=apache/beam_python3.11_sdk:2.77.0"
    assert "lacks beam-fkc" in refusal(*stock)


def test_pubsub(refusal):
    assert "Flink cannot read pubsub://" in refusal(source=PUBSUB)


def test_another_release_of_beam(refusal, monkeypatch):
    real = beam.__version__
    monkeypatch.setattr(beam, "__version__", "2.99.0")
    assert f"pip install apache-beam=={real}" in refusal()


def test_all_that_is_missing_is_named_at_once(refusal, cluster, monkeypatch, tmp_path):
    monkeypatch.setenv("JAVA_HOME", str(tmp_path))
    nowhere = f"kafka://{cluster.broker}/nowhere"
    said = refusal("--parallelism=50", source=nowhere, own=[f"--flink={cluster.address}"])
    for fault in ("needs a JDK", "--checkpoints DIR", "needs 50 of", "no topic nowhere"):
        assert fault in said


def test_a_worker_that_is_not_installed(refusal, cluster):
    own = [f"--flink={cluster.address}", f"--checkpoints={cluster.checkpoints}"]
    missing = "--environment_type=PROCESS", '--environment_config={"command": "not-installed"}'
    assert "install beam-fkc there" in refusal(*missing, own=own)


def test_dead_letters_that_the_workers_cannot_write(refusal, cluster, tmp_path):
    (tmp_path / "dead-letters").write_text("a file, where a folder must be")
    said = refusal(own=[f"--flink={cluster.address}", f"--checkpoints={tmp_path}"])
    assert f"the workers cannot write to {tmp_path}/dead-letters" in said
