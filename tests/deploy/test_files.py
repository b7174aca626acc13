"""The files of deploy/ agree with the command, the example program and each other."""

import json
import os
import re
import runpy
import shlex
import subprocess
import sys
from pathlib import Path

import pytest
import yaml
from apache_beam.options.pipeline_options import PipelineOptions

from beam_fkc._cli.command import main
from beam_fkc.io import java_services as services

ROOT = Path(__file__).parents[2]
DEPLOY = ROOT / "deploy"
WORKER = (DEPLOY / "worker/Dockerfile").read_text()


def compose_call():
    compose = yaml.safe_load((DEPLOY / "flink/compose.yaml").read_text())
    return shlex.split(compose["services"]["submit"]["command"])


def kubernetes_call():
    *_, job = yaml.safe_load_all((DEPLOY / "flink/kubernetes.yaml").read_text())
    return job["spec"]["template"]["spec"]["containers"][0]["args"]


@pytest.mark.parametrize("call", [compose_call, kubernetes_call])
def test_the_command_accepts_the_deployed_flags(call, monkeypatch):
    jobs = []
    monkeypatch.setattr("beam_fkc._hosts.beam.job.run", jobs.append)
    main([word.replace("/job/", f"{DEPLOY}/flink/") for word in call()])
    [job] = jobs
    assert (job.inputs, job.quotas) == (["kafka://kafka:9092/trips"], {"north": 2, "south": 1})
    schema = json.loads((DEPLOY / "flink/trip.avsc").read_text())
    assert set(job.fields.columns) == {field["name"] for field in schema["fields"]}
    options = PipelineOptions(job.beam_flags).get_all_options(retain_unknown_options=True)
    assert options["environment_type"] == "EXTERNAL"
    assert (options["runner"], job.checkpoints) == ("FlinkRunner", "/flink-data/trips")


def test_only_the_clusters_own_pods_reach_its_workers():
    parts = yaml.safe_load_all((DEPLOY / "flink/kubernetes.yaml").read_text())
    by_kind = {part["kind"]: part for part in parts}
    own, policy = by_kind["FlinkDeployment"]["metadata"]["name"], by_kind["NetworkPolicy"]["spec"]
    assert policy["podSelector"]["matchLabels"] == {"app": own, "component": "taskmanager"}
    assert policy["ingress"] == [{"from": [{"podSelector": {"matchLabels": {"app": own}}}]}]


def test_the_images_hold_the_releases_that_the_local_cluster_tests():
    pins = dict(
        re.findall(r"^(\S+)==(\S+)$", (DEPLOY / "local/requirements.txt").read_text(), re.M)
    )
    assert f"ARG BEAM_VERSION={pins['apache-beam']}\n" in WORKER
    flink = pins["apache-flink-libraries"]
    assert (pins["apache-beam"], flink) == (services.TESTED_BEAM, services.DEFAULT_FLINK)
    assert f"ARG FLINK_VERSION={flink}\n" in (DEPLOY / "flink/Dockerfile").read_text()
    for name in ("compose.yaml", "kubernetes.yaml"):
        text = (DEPLOY / "flink" / name).read_text()
        assert set(re.findall(r"image: flink:([\d.]+)", text)) == {flink}


def test_what_the_image_copies_is_in_its_build_context():
    context = re.findall(r"^!(.+)$", (ROOT / ".dockerignore").read_text(), re.M)
    copies = re.findall(r"^COPY (?!--from)(?:--\S+ )?(.+) \S+$", WORKER, re.M)
    sources = [Path(source) for copy in copies for source in copy.split()]
    assert sources
    assert [s for s in sources if not (ROOT / s).exists() or s.parts[0] not in context] == []


def test_the_worker_images_kernels_do_not_depend_on_the_processor_that_built_them():
    """Numba files machine code under this key."""
    cpu = re.search(r"^ARG CPU=(.+)$", WORKER, re.M)[1] if os.uname()[4] == "x86_64" else "generic"
    settings = re.findall(r'^ENV (NUMBA_CPU\w+)="?(.*?)"?$', WORKER.replace("${CPU}", cpu), re.M)
    code = "from numba.core import codegen; print(codegen.JITCPUCodegen('x').magic_tuple()[1:])"
    key = subprocess.check_output([sys.executable, "-c", code], env=os.environ | dict(settings))
    assert key.decode().strip() == repr((cpu, ""))


def test_the_template_describes_the_programs_flags():
    dockerfile = (DEPLOY / "dataflow/Dockerfile").read_text()
    program = re.search(r"PY_FILE=/opt/beam-fkc/(.+)", dockerfile)[1]
    flags = runpy.run_path(str(ROOT / program))["parser"]()._actions
    parameters = json.loads((DEPLOY / "dataflow/metadata.json").read_text())["parameters"]
    required = {flag.dest: flag.required for flag in flags if flag.dest != "help"}
    assert {p["name"]: not p.get("isOptional") for p in parameters} == required
    assert required.keys().isdisjoint(PipelineOptions([]).get_all_options())
