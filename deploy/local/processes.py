"""Start child processes that log to files, and end them by their ids with all they started."""

import contextlib
import os
import signal
import socket
import subprocess
import time
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import TypeVar

HOST = "127.0.0.1"

T = TypeVar("T")


class Process:
    """Runs a command in a process group of its own, with its output added to `log`."""

    def __init__(self, command: Sequence[object], log: Path) -> None:
        self.log = log
        with log.open("ab") as file:
            self._child = subprocess.Popen(
                list(map(str, command)),
                stdin=subprocess.DEVNULL,
                stdout=file,
                stderr=file,
                env=os.environ | {"NO_GCE_CHECK": "true"},
                start_new_session=True,
            )
        self.pid = self._child.pid
        self._killed = False

    @property
    def exit_code(self) -> int | None:
        """Return the exit code, or None while the process runs."""
        return self._child.poll()

    def check(self) -> None:
        """Raise, with the end of the log, if the process is gone."""
        if self.exit_code is not None:
            tail = self.log.read_text(errors="replace")[-4000:]
            raise RuntimeError(f"{self.log.stem} exited with {self.exit_code}:\n{tail}")

    def await_port(self, port: int) -> None:
        """Wait until this port on loopback takes connections."""

        def listens() -> bool:
            self.check()
            with socket.socket() as probe:
                return probe.connect_ex((HOST, port)) == 0

        wait_for(listens, f"{self.log.stem} to listen (see {self.log})")

    @contextlib.contextmanager
    def paused(self) -> Iterator[None]:
        """Stop the process and its descendants for the time of the block."""
        os.killpg(self.pid, signal.SIGSTOP)
        try:
            yield
        finally:
            os.killpg(self.pid, signal.SIGCONT)

    def kill(self) -> None:
        """Kill the process and its descendants, which share its process group."""
        if not self._killed:
            self._killed = True
            with contextlib.suppress(ProcessLookupError, PermissionError):
                os.killpg(self.pid, signal.SIGKILL)
            self._child.wait()


def java(folder: Path, *flags: str) -> list[str]:
    """Return the start of a Java command whose temporary files go to `folder`/tmp."""
    temporary = f"-Djava.io.tmpdir={folder / 'tmp'}"
    return ["java", "-XX:+UseSerialGC", "-Djava.net.preferIPv4Stack=true", temporary, *flags]


@contextlib.contextmanager
def interrupted_by_signals() -> Iterator[None]:
    """Make SIGTERM and SIGHUP act as Ctrl-C does, so that they too stop the children."""
    with contextlib.ExitStack() as stack:
        for number in (signal.SIGTERM, signal.SIGHUP):
            stack.callback(signal.signal, number, signal.signal(number, signal.default_int_handler))
        yield


def wait_for(probe: Callable[[], T | None], what: str, seconds: float = 240) -> T:
    """Call `probe` until it gives a true value, and return that."""
    deadline, pause = time.monotonic() + seconds, 0.01
    while not (found := probe()):
        if time.monotonic() > deadline:
            raise TimeoutError(f"waited {seconds:g} s for {what}")
        time.sleep(pause)
        pause = min(2 * pause, 0.25)
    return found


def free_ports(count: int) -> list[int]:
    """Return free ports below the ephemeral range, where no outgoing connection takes one."""
    ports: list[int] = []
    for port in range(20_000 + os.getpid() % 1000 * 10, 32_000):
        with socket.socket() as probe, contextlib.suppress(OSError):
            probe.bind((HOST, port))
            ports.append(port)
        if len(ports) == count:
            return ports
    raise OSError("no free ports on loopback")


def is_isolated() -> bool:
    """Say whether loopback is the only way into this network: no other interface has a route."""
    routes = Path("/proc/net/route")
    if not routes.exists():
        return False
    used = {line.split()[0] for line in routes.read_text().splitlines()[1:]}
    if (more := Path("/proc/net/if_inet6")).exists():
        used |= {line.split()[-1] for line in more.read_text().splitlines()}
    return used <= {"lo"}
