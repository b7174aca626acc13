"""What a new user meets first: the demo, `--help`, and the answer to a slip of the finger."""

import os
import re
import runpy
import shlex
import subprocess
import sys
import zipfile
from pathlib import Path

import pytest

from beam_fkc._cli.command import main
from beam_fkc.io import read_summaries

ROOT = Path(__file__).parents[2]


def test_the_demo_prints_commands_that_give_its_files_again(tmp_path, monkeypatch, capfd):
    monkeypatch.chdir(tmp_path)
    assert main(["demo", "--folder", "my demo"]) == 0
    printed = capfd.readouterr().out
    assert len(re.findall(r"^  (EWR|JFK|LGA) ", printed, re.MULTILINE)) == 12
    summaries, page = tmp_path / "my demo/flights.jsonl", tmp_path / "my demo/flights.html"
    assert page.as_uri() in printed
    runpy.run_path(str(ROOT / "pipelines/flights.py"))["main"]("program.jsonl")
    assert (tmp_path / "program.jsonl").read_bytes() == summaries.read_bytes()
    assert sum(each["count"] for each in read_summaries(summaries)) == 4 * 26_398
    first = summaries.read_bytes(), page.read_bytes()
    summaries.unlink(), page.unlink()
    for line in re.findall(r"^  beam-fkc (.*)", printed.replace("\\\n", ""), re.MULTILINE):
        assert main(shlex.split(line)) == 0
    assert (summaries.read_bytes(), page.read_bytes()) == first


def test_the_demo_keeps_a_file_of_the_users(command, tmp_path):
    (tmp_path / "flights.csv").write_text("mine")
    assert "not the demo's own" in command("demo --folder .").errors[0]
    assert (tmp_path / "flights.csv").read_text() == "mine"


@pytest.mark.slow
def test_the_demo_runs_from_a_wheel_and_names_a_missing_extra(tmp_path):
    build = [sys.executable, "-m", "hatchling", "build", "-t", "wheel", "-d", tmp_path]
    subprocess.run(build, cwd=ROOT, check=True, capture_output=True)
    with zipfile.ZipFile(*tmp_path.glob("*.whl")) as wheel:
        wheel.extractall(tmp_path / "site")
    java = {path.name for path in (tmp_path / "site/beam_fkc/io/java").iterdir()}
    assert java >= {"pom.xml", "PackedRead.java"}
    assert list(tmp_path.glob("site/**/*.jar")) == []
    program = (
        "import sys, beam_fkc._cli.command as cli; sys.modules['plotly'] = None; "
        "print(cli.__file__); sys.exit(cli.main(['demo']))"
    )
    kernels = os.environ.get("NUMBA_CACHE_DIR", str(ROOT / "beam_fkc/_core/geometry/__pycache__"))
    places = {"PYTHONPATH": str(tmp_path / "site"), "NUMBA_CACHE_DIR": kernels}
    run = [sys.executable, "-c", program]
    printed = subprocess.check_output(run, cwd=tmp_path, env=os.environ | places, text=True)
    assert printed.startswith(str(tmp_path / "site"))
    assert "The wildest day" in printed
    assert printed.endswith("pip install 'beam-fkc[report]'\n")


@pytest.mark.parametrize("words", ["--help", "run --help", "report --help"])
def test_help_opens_with_examples(words, capsys):
    with pytest.raises(SystemExit):
        main(words.split())
    opening = capsys.readouterr().out.partition("\noptions:")[0]
    assert re.search(r"^ +beam-fkc (run|report) \S+\.(csv|jsonl) ", opening, re.MULTILINE)


def test_the_report_takes_its_default_metric_from_the_summaries(capsys):
    with pytest.raises(SystemExit):
        main(["report", "--help"])
    words = " ".join(capsys.readouterr().out.split())
    assert "(default: the summaries' own)" in words
    assert "(default: euclidean)" not in words


def test_the_examples_of_help_run(command, tmp_path, capfd):
    (tmp_path / "people.csv").write_text("age,pay,region\n30,5,north\n40,9,south\n50,7,south\n")
    (tmp_path / "trips.csv").write_text("lat,lon,base,ts\n40.7,-74,a,2024-05-01T08:00Z\n")
    with pytest.raises(SystemExit):
        main(["run", "--help"])
    text = capfd.readouterr().out.replace("\\\n", "")
    examples = re.findall(r"^    beam-fkc (run \S+\.csv .*)", text, re.MULTILINE)
    assert [command(line).status for line in examples] == [0, 0]
    [(log, flags)] = re.findall(r"^    beam-fkc run (\S+) (--follow .*)", text, re.MULTILINE)
    (tmp_path / log).write_text('{"lat": 1, "lon": 2, "base": "a", "ts": 1714550400}\n')
    assert command(f"run {log} {flags} --drain --output o.jsonl").status == 0


@pytest.mark.parametrize(
    ("line", "meant"),
    [
        ("rnu a.csv", "run"),
        ("demo --foldr x", "--folder"),
        ("inspect x --jsno", "--json"),
        ("report a.jsonl --ouput a.html", "--output"),
        ("run a.csv --featurs x", "--features"),
        ("run a.csv --features weigth --k 1 --window all --output -", "'weight'"),
        ("run a.csv --features weight --group regoin --k 1 --window all --output -", "'region'"),
    ],
)
def test_a_slip_suggests_the_nearest_name(command, tmp_path, line, meant):
    (tmp_path / "a.csv").write_text("weight,region\n1,a\n")
    assert f"did you mean {meant}?" in command(line).errors[0]
