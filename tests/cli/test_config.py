"""`--config job.toml`."""

import shlex
import subprocess
import sys
from pathlib import Path

import pytest

from beam_fkc._cli.command import _parse
from beam_fkc._cli.flags import split_beam_flags
from beam_fkc._hosts import secrets
from tests.report.support import data_of

JOB = """
input = ["-in.csv"]
features = ["x", "y"]
group = "g"
time = "t"
time_unit = "s"
missing = ["-999"]
quota = {a = 1, b = "1:2"}
k = 3
window = "all"
output = "out.jsonl"
rejects = "bad.jsonl"
"""


@pytest.fixture
def parsed(command):
    """The flags that are set, the inputs and Beam's words."""

    def parsed(line, config=None):
        if config is not None:
            Path("job.toml").write_text(config, "utf-8-sig")
            line = line.replace("run", "run --config job.toml", 1)
        with secrets.kept_out_of_logs([]):
            args, rest = _parse(shlex.split(line))
        left_out = ("execute", "config", "from_config")
        inputs, beam_flags = split_beam_flags(rest, [])
        flags = {name: value for name, value in vars(args).items() if name not in left_out}
        return flags, inputs or args.from_config.get("input", []), beam_flags

    return parsed


@pytest.mark.parametrize(
    ("config", "flags"),
    [
        ('input = ["a", "b"]\nk_per-window = 3\nsticky = 0.5', "a b --k-per-window 3 --sticky 0.5"),
        ('input = "-"\ntimezone = "-05:00"\nid = "--k"', "- --timezone=-05:00 --id=--k"),
        ('quota = {a = 2, "b c" = "2:8", d = [0, 1]}', "--quota a=2 'b c=2:8' d=0:1"),
        ('features = ["a", "b"]\nkeep = "c,d"', "--features a --features b --keep c,d"),
        ("scale = {pos.a = 10, b = 0.5}", "--scale pos.a=10,b=0.5"),
        ("distance-range = [0.001, 50]\nkeep = []", "--distance-range 0.001,50"),
        ('categorical = {sex = ["F", "M"]}', "--categorical sex=F|M"),
        ("compact = true\nvectors = false\ndrain = false", "--compact --no-vectors"),
        ('delimiter = "tab"\nheader-line = 4', "--delimiter tab --header-line 4"),
        ("[kafka]\nenable.idempotence = true", "--kafka enable.idempotence=true"),
        (
            'runner = "X"\nstreaming = true\nexperiments = ["a", "b"]\n[beam]\nown_one = 3',
            "--runner=X --streaming --experiments=a --experiments=b -- --own_one=3",
        ),
        ('transform_name_mapping = {a = "b"}', """'--transform_name_mapping={"a": "b"}'"""),
        ('only-key = ["a"]\n[report]\noutput = "page.html"', ""),
    ],
)
def test_a_file_says_what_the_flags_say(parsed, config, flags):
    assert parsed("run", config) == parsed(f"run {flags}")


def test_the_command_line_replaces_the_file(parsed):
    config = """
    input = ["a", "b"]
    features = ["x", "y"]
    quota = {a = 1}
    every = "1h"
    compact = true
    no-vectors = true
    drain = false
    runner = "X"
    experiments = ["a"]
    streaming = true
    beam = {own = 1}
    """
    flags = "--features=z --quota b=2 --drain c --experiment b -- --run Y --own 2"
    negations = "--no-compact --vectors --no-every --no-streaming"
    assert parsed(f"run {negations} {flags}", config) == parsed(f"run {flags}")
    assert parsed("run --runner Y", config)[1] == ["a", "b"]


@pytest.mark.parametrize(
    ("config", "message"),
    [
        ('featurs = "x"', "job.toml: featurs is no flag: did you mean features?"),
        ("quotas = {a = 1}", "did you mean quota?"),
        ('runer = "X"', "did you mean runner?"),
        ("[job]\nk = 1", "flags go at the top"),
        ('config = "job.toml"', "config is no flag"),
        ("[report]\nonly_kye = 1", "did you mean only-key?"),
        ("window = 24h", "job.toml is not TOML: Expected newline"),
        ('time-unit = "s"\ntime_unit = "s"', "time_unit is given twice"),
        ('compact = "no"', "compact takes true or false"),
        ("k = true", "k takes a value"),
        ('output = ["a", "b"]', "output takes one value"),
        ('header-line = "top"', "--header-line: invalid int value: 'top'"),
        ('framing = "avro"', "--framing: invalid choice: 'avro'"),
    ],
)
def test_a_mistake_is_named(command, config, message):
    Path("job.toml").write_text(config)
    done = command("run --config job.toml")
    assert (done.status, message in done.errors[0]) == (2, True), done.stderr


def test_a_missing_file_is_named(command):
    assert "cannot read --config none.toml: No such" in command("report --config none.toml").stderr


@pytest.mark.parametrize(
    "config",
    [
        'kafka = {sasl.password = "hunter2"}\nframing = "hunter2"',
        'registry = "https://me:hunter2@localhost"\nframing = "hunter2"',
        'kafka = {sasl.password = "hunter2}',
        'sasl.password = "hunter2"',
    ],
)
def test_a_secret_is_not_echoed(command, config):
    Path("job.toml").write_text(config)
    done = command("run --config job.toml --verbose")
    assert (done.status, "hunter2" in done.stderr) == (2, False)


def test_one_file_serves_the_run_and_its_report(command, lines):
    rows = "".join(f"{n},{n % 3},{'ab'[n % 2]},{n}\n" for n in range(12))
    Path("-in.csv").write_text(f"x,y,g,t\n{rows}-999,0,a,0\n")
    Path("job.toml").write_text(JOB)
    assert command("run --config job.toml").status == 0
    [summary] = lines("out.jsonl")
    assert (summary["count"], len(summary["centers"]), len(lines("bad.jsonl"))) == (12, 3, 1)
    assert command("report --config job.toml --output page.html").status == 0
    assert len(data_of("page.html")["keys"][0]["windows"][0]["sample"]) == 12
    Path("job.toml").write_text(JOB.replace("-in.csv", "-") + '[report]\noutput = "live.html"')
    assert command("report --config job.toml").status == 0
    assert "sample" not in data_of("live.html")["keys"][0]["windows"][0]


@pytest.mark.slow
def test_a_live_run_from_a_file_imports_neither_beam_nor_pandas(tmp_path):
    config = 'input = "-"\nfeatures = "x"\nk = 1\nwindow = "1pts"\nevery = "1pts"'
    (tmp_path / "job.toml").write_text(config)
    words = [sys.executable, "-X", "importtime", "-m", "beam_fkc", "run", "--config", "job.toml"]
    done = subprocess.run(words, input='{"x": 1}\n', cwd=tmp_path, capture_output=True, text=True)
    assert (done.returncode, done.stdout.count("\n")) == (0, 1)
    assert "apache_beam" not in done.stderr
    assert "pandas.core" not in done.stderr
