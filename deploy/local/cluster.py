"""Run a Kafka broker, a stock Flink cluster and Beam's Java services, in a private network."""

import importlib.metadata
import json
import os
import shlex
import shutil
import sys
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Self

from beam_fkc.io.flink import WORKER
from beam_fkc.io.flink import Cluster as Flink
from deploy.local import flink
from deploy.local.broker import BROKER_PORTS, QUICK_START, Broker
from deploy.local.processes import (
    HOST,
    Process,
    interrupted_by_signals,
    is_isolated,
    java,
    wait_for,
)

HERE = Path(__file__).resolve().parent

#: The network is private, so the usual ports are free. A savepoint may name the broker's.
_BROKER, _RPC, _REST = 9092, 6123, 8081
#: As Flink's own config.yaml opens them.
_OPENED = ("lang", "net", "io", "nio", "time", "util", "util.concurrent", "util.concurrent.atomic")
#: Flink's start scripts would set this limit, and that of direct memory, from the settings below.
_METASPACE = "-XX:MaxMetaspaceSize=256m"

_FLINK = {
    "jobmanager.rpc.address": HOST,
    "jobmanager.bind-host": HOST,
    "rest.address": HOST,
    "rest.bind-address": HOST,
    "taskmanager.host": HOST,
    "taskmanager.bind-host": HOST,
    "jobmanager.rpc.port": _RPC,
    "rest.port": _REST,
    "taskmanager.numberOfTaskSlots": 2,
    "parallelism.default": 2,
    "web.submit.enable": "false",
    "web.checkpoints.history": 100,
    "web.refresh-interval": "500ms",
    "metrics.fetcher.update-interval": "300ms",
    # A lost TaskManager is noticed by its refused connections, a busy one is given time.
    "heartbeat.interval": "1s",
    "heartbeat.timeout": "120s",
    "pekko.ask.timeout": "60s",
    # Flink's start scripts would work these out from one total.
    "taskmanager.cpu.cores": 2,
    "taskmanager.memory.task.heap.size": "1536m",
    "taskmanager.memory.task.off-heap.size": "0m",
    "taskmanager.memory.framework.heap.size": "128m",
    "taskmanager.memory.framework.off-heap.size": "128m",
    "taskmanager.memory.network.min": "64m",
    "taskmanager.memory.network.max": "64m",
    "taskmanager.memory.managed.size": "128m",
    "taskmanager.memory.jvm-metaspace.size": "256m",
    "taskmanager.memory.jvm-overhead.min": "192m",
    "taskmanager.memory.jvm-overhead.max": "192m",
}


class Cluster:
    """Runs them inside a `with` block. `folder` is emptied, and gets all their files."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder.resolve()
        self.processes: dict[str, Process] = {}
        self.kafka = Broker(self.folder / "kafka", list(range(_BROKER, _BROKER + BROKER_PORTS)))
        self.broker = self.kafka.address
        self.address = f"{HOST}:{_REST}"
        self.rest = f"http://{self.address}"
        self.checkpoints = self.folder / "checkpoints"
        self._flags: list[str] = []

    def __enter__(self) -> Self:
        if not is_isolated():
            raise SystemExit(
                "the ports that a TaskManager opens for Beam's workers listen on every interface: "
                "start this through deploy/local/isolated, which gives it a network of its own"
            )
        shutil.rmtree(self.folder, ignore_errors=True)
        (self.folder / "tmp").mkdir(parents=True)
        with ExitStack() as stack:
            stack.enter_context(interrupted_by_signals())
            stack.callback(self._kill_all)
            self._write_settings()
            self._start_flink()
            stack.enter_context(self.kafka)
            self.processes["jobmanager"].await_port(_REST)
            self._await_managers(1)
            self._stack = stack.pop_all()
        return self

    def __exit__(self, *_: object) -> None:
        self._stack.close()

    @property
    def beam_flags(self) -> list[str]:
        """Return the flags of `--flink`, with Java services that all jobs share to start sooner."""
        if not self._flags:
            retries = ["--number_of_execution_retries=3", "--execution_retry_delay=1000"]
            served = Flink(self.address).served(self.checkpoints.as_uri(), retries)
            self._flags = self._stack.enter_context(served)
        return self._flags

    @property
    def expansion_service(self) -> str:
        """Return the address of the shared service that expands Kafka's steps."""
        [services] = (flag for flag in self.beam_flags if flag.startswith("--beam_services="))
        [address] = json.loads(services.partition("=")[2]).values()
        return address

    def submit(self, name: str, command: Sequence[object], flags: Sequence[str] = ()) -> flink.Job:
        """Run a Beam program until Flink has its job. `flags` override the cluster's."""
        return self.watch(name, [*command, *self.beam_flags, *flags])

    def watch(self, name: str, command: Sequence[object]) -> flink.Job:
        """Run a command that has all its flags, until Flink has its job."""
        client = self._spawn(f"job-{name}", [*command, f"--job_name={name}"])

        def listed() -> str | None:
            ended = client.exit_code is not None
            jobs = flink.call(f"{self.rest}/jobs/overview")["jobs"]
            found = next((job["jid"] for job in jobs if job["name"] == name), None)
            if ended and not found:
                client.check()
            return found

        return flink.Job(f"{self.rest}/jobs/{wait_for(listed, f'the job {name}')}", client)

    def start_task_manager(self, name: str = "taskmanager") -> None:
        """Start a TaskManager, in place of any that had this name."""
        main = "org.apache.flink.runtime.taskexecutor.TaskManagerRunner"
        start = self._flink_java("-Xmx2g", "-XX:MaxDirectMemorySize=192m", _METASPACE)
        path = f"PATH={self.folder / 'bin'}{os.pathsep}{os.environ['PATH']}"
        self._spawn(name, ["env", path, *start, main, "--configDir", self.folder])

    @contextmanager
    def second_task_manager(self) -> Iterator[None]:
        """Run a TaskManager named "second" in the block, and wait until Flink has noticed."""
        self.start_task_manager("second")
        try:
            self._await_managers(2)
            yield
        finally:
            self.processes.pop("second").kill()
            self._await_managers(1)

    def _await_managers(self, count: int) -> None:
        overview = f"{self.rest}/overview"
        wait_for(lambda: flink.call(overview)["taskmanagers"] == count, "the TaskManagers")

    def _write_settings(self) -> None:
        """Write Flink's settings, and a script that notes each worker's process id."""
        (self.folder / "config.yaml").write_text("".join(f"{n}: {v}\n" for n, v in _FLINK.items()))
        (worker := self.folder / "bin" / WORKER).parent.mkdir()
        command = shlex.quote(str(Path(sys.executable).with_name(WORKER)))
        note = f"echo $$ >> {shlex.quote(str(self.folder / 'worker.pids'))}"
        worker.write_text(f'#!/bin/sh\n{note}\nexec {command} "$@"\n')
        worker.chmod(0o755)

    def _start_flink(self) -> None:
        main = "org.apache.flink.runtime.entrypoint.StandaloneSessionClusterEntrypoint"
        start = self._flink_java(*QUICK_START, _METASPACE)
        self._spawn("jobmanager", [*start, main, "--configDir", self.folder])
        self.start_task_manager()

    def _flink_java(self, *flags: str) -> list[str]:
        libraries = importlib.metadata.distribution("apache-flink-libraries")
        folder = Path(str(libraries.locate_file("pyflink/lib")))
        jars = [*sorted(folder.glob("flink-dist*.jar")), *sorted(folder.glob("log4j*.jar"))]
        return [
            *java(self.folder, *flags),
            *(f"--add-opens=java.base/java.{name}=ALL-UNNAMED" for name in _OPENED),
            f"-Dlog4j.configurationFile={HERE / 'log4j2.properties'}",
            "-cp",
            ":".join(map(str, jars)),
        ]

    def _spawn(self, name: str, command: Sequence[object]) -> Process:
        if name in self.processes:
            self.processes[name].kill()
        self.processes[name] = Process(command, self.folder / f"{name}.log")
        return self.processes[name]

    def _kill_all(self) -> None:
        for process in reversed(self.processes.values()):
            process.kill()
        shutil.rmtree(self.folder / "tmp", ignore_errors=True)
