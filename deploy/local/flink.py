"""Watch, save and stop a job through Flink's REST API."""

import json
import urllib.request
from pathlib import Path
from typing import Any

from deploy.local.processes import Process, wait_for

_DIRECT = urllib.request.build_opener(urllib.request.ProxyHandler({}))
_ENDED = ("FINISHED", "CANCELED", "FAILED")


def call(url: str, body: object = None, method: str | None = None) -> Any:
    """Send a request, with `body` as JSON if there is one, and return the answer."""
    data = None if body is None else json.dumps(body).encode()
    request = urllib.request.Request(url, data, {"Content-Type": "application/json"}, method=method)
    with _DIRECT.open(request, timeout=60) as response:
        return json.load(response)


def _outcome(url: str) -> dict[str, Any]:
    outcome = wait_for(lambda: call(url).get("operation"), url)
    if failure := outcome.get("failure-cause") or outcome.get("failureCause"):
        raise RuntimeError(failure["stack-trace"])
    return outcome


class Job:
    """Stands for a Flink job and the program that submitted it."""

    def __init__(self, url: str, client: Process) -> None:
        self.url = url
        self.client = client

    @property
    def state(self) -> str:
        """Return the state, such as "RUNNING"."""
        return call(f"{self.url}/status")["status"]

    @property
    def checkpoints(self) -> dict[str, Any]:
        """Return Flink's counts and history of the job's checkpoints."""
        return call(f"{self.url}/checkpoints")

    @property
    def failures(self) -> list[str]:
        """Return the stack trace of each failure so far."""
        entries = call(f"{self.url}/exceptions")["exceptionHistory"]["entries"]
        return [entry["stacktrace"] for entry in entries]

    @property
    def metric_names(self) -> list[str]:
        """Return the names of the metrics of all the job's tasks."""
        tasks = [f"{self.url}/vertices/{each['id']}" for each in call(self.url)["vertices"]]
        return [metric["id"] for task in tasks for metric in call(f"{task}/metrics")]

    def check(self) -> None:
        """Raise, with the last failure, if the job has ended."""
        if (state := self.state) in _ENDED:
            raise RuntimeError(f"the job is {state}:\n" + "\n".join(self.failures[:1]))

    def take_checkpoint(self) -> dict[str, Any]:
        """Have a new checkpoint taken, and return Flink's figures on it."""
        request = call(f"{self.url}/checkpoints", {})
        number = _outcome(f"{self.url}/checkpoints/{request['request-id']}")["checkpointId"]

        def listed() -> dict[str, Any] | None:
            done = (
                entry for entry in self.checkpoints["history"] if entry["status"] == "COMPLETED"
            )
            return next((entry for entry in done if entry["id"] == number), None)

        return wait_for(listed, f"checkpoint {number}")

    def stop_with_savepoint(self, folder: Path) -> str:
        """Stop the job without draining it, and return its savepoint's path."""
        request = call(f"{self.url}/stop", {"targetDirectory": folder.as_uri(), "drain": False})
        return _outcome(f"{self.url}/savepoints/{request['request-id']}")["location"]

    def ask_to_cancel(self) -> None:
        """Cancel the job on Flink, and wait until it has ended."""
        if self.state not in _ENDED:
            call(f"{self.url}?mode=cancel", method="PATCH")
            wait_for(lambda: self.state in _ENDED, "the job to end")

    def cancel(self) -> None:
        """Cancel the job, and end the program that submitted it."""
        self.ask_to_cancel()
        self.client.kill()
