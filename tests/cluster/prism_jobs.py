"""The jobs of test_prism.py. They run in its isolated process, whose threads are the workers."""

import json
import time
from collections import Counter, defaultdict
from types import SimpleNamespace

import apache_beam as beam
from apache_beam.options.pipeline_options import PipelineOptions
from apache_beam.testing.test_stream import TestStream
from apache_beam.transforms.periodicsequence import PeriodicSequence

from beam_fkc import FairCenters
from beam_fkc.io import ReadRecords, WriteSummaries
from tests.transforms.support import ends, operator, reported_counters
from tests.transforms.test_bounded import per_window

_CAUGHT = defaultdict(list)


def _catch(element, name):
    _CAUGHT[name].append(element)


def _pipeline(flags):
    return beam.Pipeline(options=PipelineOptions(flags))


def _finish(job, outputs):
    _CAUGHT.clear()
    for name, collection in outputs.items():
        collection | f"catch {name}" >> beam.Map(_catch, name)
    done = job.run()
    done.wait_until_finish()
    _CAUGHT["summaries"].sort(key=lambda summary: (summary["key"] or "", ends([summary])))
    return SimpleNamespace(
        **{name: _CAUGHT[name] for name in outputs},
        counters=+Counter(reported_counters(done)),
        portable=type(done).__module__.endswith(".portable_runner"),
    )


def on_file(flags, path, output, **keywords):
    job = _pipeline(flags)
    result = job | ReadRecords(path) | FairCenters(**keywords)
    result.summaries | WriteSummaries(output)
    return _finish(job, result._asdict())


def on_rows(flags, rows, **keywords):
    job = _pipeline(flags)
    return _finish(job, (job | beam.Create(rows) | operator(**keywords))._asdict())


def _from_now(_, seconds):
    start = time.time()
    return start, start + seconds, 0.25


def _timestamp(_, timestamp=beam.DoFn.TimestampParam):
    return timestamp.micros


def on_live_source(flags, row, seconds, **keywords):
    """A source that gives one record, and then stays open in silence for some seconds."""
    job = _pipeline([*flags, "--streaming"])
    start = job | beam.Impulse()
    ticks = start | beam.Map(_from_now, seconds) | PeriodicSequence()
    silence = ticks | "Silence" >> beam.FlatMap(lambda _: ())
    once = start | "Record" >> beam.Map(lambda _: beam.window.TimestampedValue(row, time.time()))
    live = (once, silence) | beam.Flatten()
    live.is_bounded = False
    result = live | operator(**keywords)
    return _finish(job, result._asdict() | {"timestamps": result.summaries | beam.Map(_timestamp)})


def on_stream(flags, events, regroup=None, **keywords):
    """Each event is a watermark and the records that follow it, none stamped before it.

    With `regroup`, the summaries are also counted in fixed windows of that many seconds.
    """
    stream = TestStream(coder=beam.coders.StrUtf8Coder())
    for watermark, rows in events:
        stamped = [
            beam.window.TimestampedValue(json.dumps(r), max(r["t"], watermark)) for r in rows
        ]
        stream.advance_watermark_to(watermark).add_elements(stamped)
    job = _pipeline([*flags, "--streaming"])
    rows = job | stream.advance_watermark_to_infinity() | beam.Map(json.loads)
    outputs = (rows | operator(**keywords))._asdict()
    if regroup:
        outputs["groups"] = outputs["summaries"] | per_window(beam.window.FixedWindows(regroup))
    return _finish(job, outputs)
