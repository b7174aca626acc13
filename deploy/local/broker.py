"""Run one Kafka broker on loopback, with a listener for each way to log in."""

import shutil
import subprocess
import uuid
from contextlib import ExitStack
from pathlib import Path
from typing import Self

from deploy.local.certificates import Certificates
from deploy.local.processes import HOST, Process, free_ports, interrupted_by_signals, java

CACHE = Path(__file__).resolve().parents[2] / ".cluster"
PLAIN_LOGIN = "org.apache.kafka.common.security.plain.PlainLoginModule"
SCRAM_LOGIN = "org.apache.kafka.common.security.scram.ScramLoginModule"
QUICK_START = ("-XX:TieredStopAtLevel=1", "-Xmx1g")

_PROTOCOLS = ("PLAINTEXT", "SASL_PLAINTEXT", "SSL", "SASL_SSL")
BROKER_PORTS = len(_PROTOCOLS) + 1


class Broker:
    """Runs a broker inside a `with` block. `folder` is emptied, and gets its log and its topics.

    The user "job" has `password`: by PLAIN on SASL_PLAINTEXT, and by SCRAM-SHA-512 on SASL_SSL.
    SSL asks for the client's certificate.
    """

    def __init__(self, folder: Path, ports: list[int] | None = None) -> None:
        self.folder = folder.resolve()
        self._ports = dict(
            zip((*_PROTOCOLS, "CONTROLLER"), ports or free_ports(BROKER_PORTS), strict=True)
        )
        #: HOST:PORT for each `security.protocol`.
        self.listeners = {name: f"{HOST}:{port}" for name, port in self._ports.items()}
        self.address = self.listeners["PLAINTEXT"]
        self.password = uuid.uuid4().hex
        self.certificates = Certificates(self.folder / "certificates", self.password)
        self._settings = self.folder / "kafka.properties"
        self._java = [*java(self.folder, *QUICK_START), "-cp", CACHE / "jars/kafka/*"]
        self._process: Process | None = None

    def __enter__(self) -> Self:
        shutil.rmtree(self.folder, ignore_errors=True)
        (self.folder / "tmp").mkdir(parents=True)
        with ExitStack() as stack:
            stack.enter_context(interrupted_by_signals())
            stack.callback(self._remove)
            self._format()
            self.start()
            self._stack = stack.pop_all()
        return self

    def __exit__(self, *_: object) -> None:
        self._stack.close()

    def _format(self) -> None:
        self.certificates.write()
        self._settings.write_text("".join(f"{n}={v}\n" for n, v in self._properties().items()))
        command = [
            *("kafka.tools.StorageTool", "format", "-c", self._settings),
            *("-t", uuid.uuid4().hex[:21] + "A"),
            *("--add-scram", f"SCRAM-SHA-512=[name=job,password={self.password}]"),
        ]
        with (self.folder / "kafka.log").open("w") as log:
            subprocess.run([*self._java, *command], stdout=log, stderr=log, check=True)

    def start(self) -> None:
        """Start the broker. After a `kill`, it comes back with the topics that it had."""
        command = [*self._java, "kafka.Kafka", self._settings]
        self._process = Process(command, self.folder / "kafka.log")
        self._process.await_port(self._ports["PLAINTEXT"])

    def kill(self) -> None:
        """End the broker at once, as a crash would."""
        if self._process is not None:
            self._process.kill()

    def _remove(self) -> None:
        self.kill()
        for bulky in ("tmp", "topics"):
            shutil.rmtree(self.folder / bulky, ignore_errors=True)

    def _properties(self) -> dict[str, object]:
        protocols = [f"{name}:{name}" for name in _PROTOCOLS]
        return {
            "process.roles": "broker,controller",
            "node.id": 1,
            "listeners": ",".join(f"{name}://{at}" for name, at in self.listeners.items()),
            "listener.security.protocol.map": ",".join([*protocols, "CONTROLLER:PLAINTEXT"]),
            "listener.name.sasl_plaintext.sasl.enabled.mechanisms": "PLAIN",
            "listener.name.sasl_plaintext.plain.sasl.jaas.config": (
                f'{PLAIN_LOGIN} required user_job="{self.password}";'
            ),
            "listener.name.sasl_ssl.sasl.enabled.mechanisms": "SCRAM-SHA-512",
            "listener.name.sasl_ssl.scram-sha-512.sasl.jaas.config": f"{SCRAM_LOGIN} required;",
            "listener.name.ssl.ssl.client.auth": "required",
            "ssl.keystore.type": "PKCS12",
            "ssl.keystore.location": self.certificates.key_store,
            "ssl.keystore.password": self.password,
            "ssl.truststore.type": "PEM",
            "ssl.truststore.location": self.certificates.authority,
            "controller.listener.names": "CONTROLLER",
            "controller.quorum.voters": f"1@{self.listeners['CONTROLLER']}",
            # After a kill, a broker cannot register again until its former session has ended.
            "broker.heartbeat.interval.ms": 500,
            "broker.session.timeout.ms": 6000,
            "log.dirs": self.folder / "topics",
            "log.retention.ms": -1,  # replayed records carry old timestamps
            "auto.create.topics.enable": "false",
            "offsets.topic.replication.factor": 1,
            "offsets.topic.num.partitions": 1,
            "transaction.state.log.replication.factor": 1,
            "transaction.state.log.min.isr": 1,
            "transaction.state.log.num.partitions": 1,
        }
