"""What a savepoint or an update matches a job by: labels, coders, state and timers.

No job here is run but that of `timer_tags`, and none opens a connection.
"""

import contextlib
import functools
import re
import runpy
import tempfile
from unittest.mock import patch

import apache_beam as beam
from apache_beam.coders.coders import deserialize_coder
from apache_beam.io.gcp import pubsub
from apache_beam.options.pipeline_options import PipelineOptions
from apache_beam.portability import common_urns
from apache_beam.portability.api import beam_expansion_api_pb2 as expansion
from apache_beam.portability.api import beam_runner_api_pb2 as model
from apache_beam.runners.pipeline_context import PipelineContext
from apache_beam.runners.runner import PipelineResult, PipelineRunner, PipelineState
from apache_beam.testing.test_stream import TestStream
from apache_beam.transforms.external import ExternalTransform
from apache_beam.transforms.userstate import RuntimeTimer

from beam_fkc import FairCenters
from beam_fkc._cli.command import main

_JOB = {
    "features": ["lat", "lon"],
    "group": "base",
    "time": "ts",
    "quotas": {"north": 1},
    "window": "1h",
    "every": "1h",
}
_FLAGS = ["--features=lat,lon", "--group=base", "--time=ts", "--window=1h", "--every=1h"]
_KAFKA, _PUBSUB = "kafka://localhost:1", "pubsub://projects/some-project"

#: The steps that only count, report or stop a run on files. No state or update depends on them.
_UNPINNED = re.compile(r"(Note\w+|StopAtBadRecord|Source)(/|$)")

#: Beam's wrappers around steps of ours, and the class that it gives ours when it copies a graph.
#: What its other composites hold may change with Beam.
_WRAPPERS = ("._MultiParDo", "._ChainedPTransform", ".PTransform")


def describe(graph):
    """For each step of a pipeline's components, by label: its coders, state and timers."""
    inner = {child for step in graph.transforms.values() for child in step.subtransforms}
    steps = [step for name, step in graph.transforms.items() if name not in inner]
    found = {}
    while steps:
        step = steps.pop()
        kind = step.annotations.get("python_type", b"").decode()
        beams = kind.startswith("apache_beam.") and not kind.endswith(_WRAPPERS)
        if step.subtransforms and not beams:
            steps += [graph.transforms[child] for child in step.subtransforms]
        elif not _UNPINNED.match(step.unique_name):
            found[step.unique_name] = _step(graph, step)
    return dict(sorted(found.items()))


def _step(graph, step):
    def coder(collection):
        return coder_name(graph, graph.pcollections[collection].coder_id)

    found = {
        "in": sorted(set(map(coder, step.inputs.values()))),
        "out": {tag: coder(step.outputs[tag]) for tag in sorted(step.outputs)},
    }
    if step.spec.urn == common_urns.primitives.PAR_DO.urn:
        payload = model.ParDoPayload.FromString(step.spec.payload)
        for name, spec in sorted(payload.state_specs.items()):
            coder_id = spec.bag_spec.element_coder_id or spec.read_modify_write_spec.coder_id
            found[f"state {name}"] = f"{spec.WhichOneof('spec')} of {coder_name(graph, coder_id)}"
        for name, spec in sorted(payload.timer_family_specs.items()):
            found[f"timer {name}"] = model.TimeDomain.Enum.Name(spec.time_domain)
    return found


def coder_name(graph, coder_id):
    """A coder that only Python knows travels pickled, so its module is part of the graph."""
    coder = graph.coders[coder_id]
    if coder.spec.urn == "beam:coder:pickled_python:v1":
        return _class_name(deserialize_coder(coder.spec.payload))
    parts = [coder_name(graph, part) for part in coder.component_coder_ids]
    return _with_parts(coder.spec.urn.removeprefix("beam:coder:"), parts)


def _class_name(coder):
    parts = [
        _class_name(part) for part in vars(coder).values() if isinstance(part, beam.coders.Coder)
    ]
    name = f"{type(coder).__module__}.{type(coder).__qualname__}"
    return _with_parts(name.removeprefix("apache_beam.coders.coders."), parts)


def _with_parts(name, parts):
    return f"{name}[{', '.join(parts)}]" if parts else name


def released_part(now, then):
    """`now`, without the steps, state and timers that are new: an old job has nothing for them."""
    return {
        label: {part: now[label][part] for part in then[label] if part in now[label]}
        for label in then
        if label in now
    }


class Recorder(PipelineRunner):
    """Stands in for a cluster: it keeps the graph, and runs nothing."""

    graph = None

    def run_pipeline(self, pipeline, options):
        Recorder.graph = pipeline.to_runner_api().components
        return _Done(PipelineState.DONE)


class _Done(PipelineResult):
    def wait_until_finish(self, duration=None):
        return self.state


class _Java:
    """Stands in for the service that expands Kafka's steps. It leaves each as a single step."""

    def Expand(self, request):
        response = expansion.ExpansionResponse(
            components=request.components, transform=request.transform
        )
        if not request.transform.inputs:
            context = PipelineContext(request.components, namespace=request.namespace)
            kind = bytes if "Packs" in request.transform.unique_name else _KAFKA_PAIR
            pairs = beam.PCollection(beam.Pipeline(Recorder()), element_type=kind)
            pairs._windowing = beam.Windowing(beam.window.GlobalWindows())
            pairs.producer = None
            response.transform.outputs["output"] = context.pcollections.get_id(pairs)
            response.components.CopyFrom(context.to_runner_api())
        return response


_KAFKA_PAIR = beam.typehints.Tuple[beam.typehints.Optional[bytes], beam.typehints.Optional[bytes]]
_RUNNER = f"--runner={__name__}.Recorder"


@contextlib.contextmanager
def _stand_ins():
    Recorder.graph = None
    with (
        patch.object(ExternalTransform, "service", lambda _: contextlib.nullcontext(_Java())),
        patch.object(pubsub, "pubsub", object()),  # The graph needs none of Google's libraries.
        tempfile.TemporaryDirectory() as folder,
    ):
        yield folder


def _transform(root, bounded=True, **keywords):
    pipeline = beam.Pipeline(Recorder(), PipelineOptions([]))
    rows = pipeline | "Source" >> beam.Impulse()
    rows.is_bounded = bounded
    rows | FairCenters(**_JOB | keywords)
    return pipeline.to_runner_api().components


def _command(words, root):
    with _stand_ins() as folder:
        places = {"root": root, "out": folder, "kafka": _KAFKA, "pubsub": _PUBSUB}
        flags = [word.format(**places) for word in words.split()]
        if "kafka://" in str(flags):
            flags.append("--expansion-service=localhost:1")
            if "--kafka-reader" not in words:
                flags.append("--kafka-reader=beam")  # It was the releases' default.
        if "--group" not in words:
            flags.append("--drop-dead-letters")  # The releases did, where no flag named a place.
            flags += [*_FLAGS, "--quota=north=1", f"--schema={root}/deploy/flink/trip.avsc"]
        assert main(["run", *flags, _RUNNER, "--no_wait_until_finish"]) == 0
    return Recorder.graph


def _program(root):
    flags = [
        *(f"--input={_PUBSUB}/subscriptions/in", f"--output={_PUBSUB}/topics/out"),
        *(f"--rejects={_PUBSUB}/topics/rejects", f"--writer_schema={root}/deploy/flink/trip.avsc"),
    ]
    with _stand_ins():
        program = runpy.run_path(f"{root}/pipelines/pubsub_summaries.py")
        program["main"](*flags, *_FLAGS, "--quotas=north=1", _RUNNER)
    return Recorder.graph


_TRANSFORMS = {
    "bounded": {},
    "bounded, keyed": {"key": "base"},
    "bounded, not spread": {"spread": False},
    "bounded, shards": {"shards": 2},
    "bounded, sticky": {"sticky": 0.1},
    "stream": {"bounded": False},
    "stream, keyed": {"bounded": False, "key": "base"},
    "stream, spread": {"bounded": False, "spread": True},
    "stream, shards": {"bounded": False, "shards": 2},
    "stream, sticky": {"bounded": False, "sticky": 0.1},
    "stream, count window": {"bounded": False, "window": "100pts", "every": "10pts"},
    "stream, watermark": {"bounded": False, "clock": "watermark"},
    "stream, capped": {"bounded": False, "max_points": 500, "cluster_sizes": True},
}
_COMMANDS = {
    "files": """{root}/pipelines/destinations.avro --features=lat,lon --group=origin --quota=JFK=1
        --window=all --output={out}/out.avro --rejects={out}/rejects.jsonl""",
    "Kafka": "{kafka}/in --output={kafka}/out --rejects={kafka}/rejects --late={kafka}/late",
    "Kafka, Avro out": "{kafka}/in --output={kafka}/out --output-framing=single-object",
    "Kafka to files": "{kafka}/in --output={out}/a.avro --rejects={out}/b.avro --late={out}/c.avro",
    "Kafka, packed": """{kafka}/in --kafka-reader=packed --output={kafka}/out
        --rejects={kafka}/rejects --late={kafka}/late""",
    "Pub/Sub": """{pubsub}/subscriptions/in --output={pubsub}/topics/out
        --rejects={pubsub}/topics/rejects""",
}

#: Each builds a graph, given the checkout that holds the example programs and their files.
JOBS = {
    **{name: functools.partial(_transform, **more) for name, more in _TRANSFORMS.items()},
    **{f"command, {name}": functools.partial(_command, line) for name, line in _COMMANDS.items()},
    "program, Pub/Sub": _program,
}


def timer_tags():
    """A graph does not show tags, so this watches a job that reads a backlog set its timers."""
    stream = TestStream()
    for hour in range(3):
        row = {"lat": 0.0, "lon": 0.0, "base": "north", "ts": 3600 * hour}
        stream.advance_watermark_to(row["ts"])
        stream.add_elements([beam.window.TimestampedValue(row, row["ts"])])
    options = PipelineOptions(["--streaming"])
    with (
        patch.object(RuntimeTimer, "set", autospec=True, side_effect=RuntimeTimer.set) as calls,
        beam.Pipeline("BundleBasedDirectRunner", options) as pipeline,
    ):
        rows = pipeline | stream.advance_watermark_to_infinity()
        rows | FairCenters(**_JOB, time_unit="s", clock="watermark")
    given = (dict(enumerate(call.args)) | call.kwargs for call in calls.call_args_list)
    return sorted({call.get("dynamic_timer_tag", call.get(2, "")) for call in given})
