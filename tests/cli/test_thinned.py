"""What the command says about thinned summaries."""

import json

import pytest

from beam_fkc._operator import outputs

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
