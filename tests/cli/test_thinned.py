"""What the command says about thinned summaries."""

import json

import pytest

from beam_fkc._engine import outputs
from beam_fkc.cli._jobs import endpoints
from beam_fkc.cli._spec import Brokers, Job

FLAGS = "--features x --group g --time t --quota a=1 --window 2s --every 2s --output out.jsonl"
ROWS = [{"x": x, "g": "a", "t": 1_700_000_000 + x} for x in range(6)]


@pytest.mark.parametrize("source", ["in.jsonl", "in.jsonl --shards 2", "-"])
@pytest.mark.parametrize(("under", "thinned"), [(0, 0), (4, 2)])
def test_the_closing_report_counts_them(
    command, lines, tmp_path, monkeypatch, source, under, thinned
):
    def solve(*arguments, **keywords):
        answer = real(*arguments, **keywords)
        return answer._replace(thinned=answer.centers.vectors[0, 0] < under)

    real = outputs.solve_coreset
    monkeypatch.setattr(outputs, "solve_coreset", solve)
    path = tmp_path / "in.jsonl"
    path.write_text("".join(json.dumps(row) + "\n" for row in ROWS))
    with path.open() as file:
        monkeypatch.setattr("sys.stdin", file)
        said = command(f"run {source} {FLAGS}").stderr
    assert [s["thinned"] for s in lines("out.jsonl")] == [n < thinned for n in range(3)]
    assert ("2 summaries are thinned" in said) == ("thinned" in said) == bool(thinned)


@pytest.mark.parametrize(
    ("cap", "framing", "version", "notes"),
    [
        (100, "plain", None, 1),
        (100, "single-object", None, 1),
        (100, "confluent", 2, 1),
        (100, "confluent", None, 0),
        (100, "plain", 3, 0),
        (100, "json", None, 0),
        (None, "plain", None, 0),
    ],
)
def test_a_capped_job_says_if_its_messages_lack_the_field(capsys, cap, framing, version, notes):
    brokers = Brokers(
        output_framing=framing, output_schema_version=version, registry="http://127.0.0.1:9"
    )
    topic = "kafka://127.0.0.1:9/out"
    job = Job([], None, {"max_points": cap}, None, topic, None, brokers=brokers, skip_checks=True)
    endpoints._encoder(job, 1 << 20)
    assert capsys.readouterr().err.count("do not carry `thinned`") == notes


@pytest.mark.parametrize("version", [None, 3, 4])
@pytest.mark.parametrize(
    ("options", "field"),
    [
        ({"quotas": {"a": (1, 2)}}, "quota_lows"),
        ({"quotas_by_key": {"u": {"a": (1, 2)}}}, "quota_lows"),
        ({"fixed": [[1.0]]}, "fixed"),
        ({"cluster_sizes": True}, "cluster_size_error"),
    ],
)
def test_so_does_a_job_that_fills_a_field_of_version_4(capsys, options, field, version):
    brokers = Brokers(output_framing="plain", output_schema_version=version)
    endpoints._encoder(Job([], None, options, None, "kafka://topic", None, brokers=brokers), 99)
    said = capsys.readouterr().err
    assert (f"do not carry `{field}`" in said) == ("version 4" in said) == (version != 4)
