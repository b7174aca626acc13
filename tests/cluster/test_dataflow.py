"""The job request that Beam's Dataflow runner makes of the Pub/Sub program and the command."""

import json
import os
import shlex
import shutil
import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace

import pytest
import yaml
from apache_beam.portability.api import beam_runner_api_pb2 as model

from tests.cluster import tools
from tests.released import graphs, releases
from tests.test_docs import BLOCK

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="needs a network namespace")

ROOT = Path(__file__).parents[2]
PROJECT, IMAGE = "projects/some-project", "images.invalid/beam-fkc:0.1.0"
SECRET = "open-sesame"
FLAGS = f"""
    --input=pubsub://{PROJECT}/subscriptions/trips --output=pubsub://{PROJECT}/topics/summaries
    --rejects=pubsub://{PROJECT}/topics/rejects --features=lat,lon --group=base --time=ts
    --window=24h --every=1h
    --runner=DataflowRunner --project=some-project --region=europe-west1 --job_name=trips
    --sdk_container_image={IMAGE} --sdk_location=container
""".split()
PROGRAM = [
    "program",
    f"--writer_schema={ROOT / 'deploy/flink/trip.avsc'}",
    "--time_attribute=sent",
    "--quotas=north=2,south=1",
]
COMMAND = [
    "run",
    "--quota=north=2",
    f"--registry=http://user:{SECRET}@localhost:1",
    "--drop-dead-letters",  # as the releases did with late records, whose steps an update must find
    "--no_wait_until_finish",
]
ATTRIBUTES = ["--time-attribute=sent", "--id-attribute=trip"]


def guide_calls(bucket):
    """The command and the template's parameters in the guide, with only its addresses changed."""
    shutil.copy(ROOT / "deploy/flink/trip.avsc", bucket)
    for name in ("temp", "launched"):
        (bucket / name).mkdir()
    text = (ROOT / "docs/guides/dataflow.md").read_text()
    for written, here in {
        "\\\n": "",
        "--schema trip.avsc": f"--schema {bucket}/trip.avsc",
        "gs://BUCKET": str(bucket),
        "PROJECT": "some-project",
        "REGION": "europe-west1",
        "IMAGE": IMAGE,
    }.items():
        assert written in text
        text = text.replace(written, here)
    command, template = [
        code for _, _, code in BLOCK.findall(text) if not code.startswith("gcloud")
    ]
    parameters = yaml.safe_load(template)["--parameters"]
    launcher = ["--runner=DataflowRunner", "--project=some-project", "--region=europe-west1"]
    launcher.append(f"--temp_location={bucket}/launched")
    flags = [f"--{name}={value}" for name, value in parameters.items()]
    return [shlex.split(command)[1:], ["program", *flags, *launcher]]


@pytest.fixture(scope="module")
def sent(tmp_path_factory):
    """The program's job, its update, the command's, one by revisions, and the guide's two."""
    folder = tmp_path_factory.mktemp("dataflow")
    calls = [
        [*PROGRAM, *FLAGS],
        [*PROGRAM, *FLAGS, "--update", "--max_delay=5m"],
        [*COMMAND, *ATTRIBUTES, *(flag.removeprefix("--input=") for flag in FLAGS)],
        [*PROGRAM, *FLAGS, f"--writer_schema={folder}/revisions.json", "--id_attribute=trip"],
    ]
    for call in calls:
        call.append(f"--temp_location={tmp_path_factory.mktemp('staged')}")
    calls += guide_calls(tmp_path_factory.mktemp("bucket"))
    (folder / "calls.json").write_text(json.dumps(calls))
    # Nothing of the user's is passed on, so no real credentials can be found.
    environment = {"PATH": os.defpath, "HOME": str(folder), "NO_GCE_CHECK": "true"}
    command = [tools.python_with_gcp(), "-m", "tests.cluster.dataflow_submit", folder]
    subprocess.run(command, cwd=ROOT, env=environment, check=True, timeout=120)
    report = SimpleNamespace(**json.loads((folder / "report.json").read_text()))
    jobs = [post["job"] for post in report.posts]
    report.job, report.update, report.command, _, report.guide, report.template = jobs
    staged = [
        model.Pipeline.FromString(Path(options(job)["pipelineUrl"]).read_bytes()).components
        for job in jobs
    ]
    report.graph, report.updated_graph, report.command_graph, report.revised_graph = staged[:4]
    report.guide_graph, report.template_graph = staged[4:]
    return report


def options(job):
    return job["environment"]["sdkPipelineOptions"]["options"]


def leaves(graph):
    return {t.unique_name: t for t in graph.transforms.values() if not t.subtransforms}


def test_only_the_mock_is_asked(sent):
    assert sent.interfaces == ["lo"]
    assert {"localhost"} <= set(sent.hosts) <= {"localhost", "127.0.0.1", "::1"}
    paths = {post["path"].partition("?")[0] for post in sent.posts}
    assert paths == {f"/v1b3/{PROJECT}/locations/europe-west1/jobs"}


@pytest.mark.parametrize("name", ["job", "command", "guide", "template"])
def test_it_is_a_streaming_job_on_our_image(sent, name):
    job = getattr(sent, name)
    environment = job["environment"]
    assert environment["version"]["job_type"] == "FNAPI_STREAMING"
    assert job["type"] in ("JOB_TYPE_STREAMING", 2)
    assert "enable_streaming_engine" in environment["experiments"]
    (pool,) = environment["workerPools"]
    assert [image["containerImage"] for image in pool["sdkHarnessContainerImages"]] == [IMAGE]


@pytest.mark.parametrize(
    ("name", "time", "id_attribute", "with_attributes"),
    [
        ("graph", "sent", "", False),
        ("command_graph", "sent", "trip", False),
        ("revised_graph", "sent", "trip", True),
        ("guide_graph", "ts", "", False),
        ("template_graph", "ts", "", False),
    ],
)
def test_pubsub_is_read_and_written_by_the_service(sent, name, time, id_attribute, with_attributes):
    def payloads(urn, kind):
        steps = getattr(sent, name).transforms.values()
        return [kind.FromString(t.spec.payload) for t in steps if t.spec.urn.endswith(urn)]

    (read,) = payloads(":pubsub_read:v1", model.PubSubReadPayload)
    assert (read.subscription, read.timestamp_attribute) == (f"{PROJECT}/subscriptions/trips", time)
    assert (read.id_attribute, read.with_attributes) == (id_attribute, with_attributes)
    topics = {write.topic for write in payloads(":pubsub_write:v1", model.PubSubWritePayload)}
    assert topics == {f"{PROJECT}/topics/rejects", f"{PROJECT}/topics/summaries"}


@pytest.mark.parametrize(
    ("name", "more"), [("graph", []), ("revised_graph", ["beam_fkc.io.pubsub._ReceivedCoder"])]
)
def test_no_edge_falls_back_on_pickle(sent, name, more):
    """Entries are dicts of JSON values, which FastPrimitivesCoder writes without pickle."""
    graph = getattr(sent, name)
    edges = [edge for step in leaves(graph).values() for edge in step.inputs.values()]
    used = {graphs.coder_name(graph, graph.pcollections[e].coder_id) for e in edges}
    assert used == {
        *("bytes:v1", "kv:v1[bytes:v1, bytes:v1]", "kv:v1[string_utf8:v1, bytes:v1]"),
        "beam_fkc.io.files.ArrowTableCoder",
        "beam_fkc.io.pubsub._MessageCoder",
        "beam_fkc.transforms.solving.BatchCoder",
        "MapCoder[StrUtf8Coder, FastPrimitivesCoder[PickleCoder]]",
        *more,
    }


def test_an_update_names_the_job(sent):
    assert sent.update["replaceJobId"] == "job-1"


@pytest.mark.parametrize("release", releases.RELEASES)
@pytest.mark.parametrize(
    ("name", "job"),
    [
        ("graph", "program, Pub/Sub"),
        ("updated_graph", "program, Pub/Sub"),
        ("command_graph", "command, Pub/Sub"),
    ],
)
def test_an_update_finds_the_steps_and_coders_of_a_release(sent, release, name, job):
    """Dataflow refuses an update that lacks a step of the running job, or changes a coder."""
    then = releases.golden(release, "graphs")[job]
    for label in then:
        if label.endswith("/Publish"):
            del then[label]["out"]  # The service's own writer takes over, and it gives nothing.
    assert graphs.released_part(graphs.describe(getattr(sent, name)), then) == then


def test_no_label_holds_a_place_in_the_code(sent):
    names = [*leaves(sent.graph), *leaves(sent.command_graph), *leaves(sent.revised_graph)]
    assert [name for name in names if "lambda" in name or ".py" in name] == []


def test_the_request_holds_no_credentials(sent):
    """The command was given a password. Nothing that is sent may hold it."""
    assert SECRET not in json.dumps(sent.posts)
    assert SECRET not in str([step.display_data for step in sent.command_graph.transforms.values()])
    for post in sent.posts:
        assert "authorization" not in map(str.lower, post["headers"])
        words = ("password", "secret", "token", "registry_auth")
        assert [name for name in options(post["job"]) if any(w in name for w in words)] == []


def test_the_api_reads_the_template_metadata(sent):
    assert sent.metadata["streaming"]
    assert "input" in [parameter["name"] for parameter in sent.metadata["parameters"]]
