"""The few calls of Flink's REST API that watch, save and stop a job."""

import json
import urllib.request
from pathlib import Path
from typing import Any

from deploy.local.processes import Process, wait_for

_DIRECT = urllib.request.build_opener(urllib.request.ProxyHandler({}))
_ENDED = ("FINISHED", "CANCELED", "FAILED")


def call(url: str, body: object = None, method: str | None = None) -> Any:
    data = None if body is None else json.dumps(body).encode()
    request = urllib.request.Request(url, data, {"Content-Type": "application/json"}, method=method)
    with _DIRECT.open(request, timeout=60) as response:
        return json.load(response)


class Job:
    """A Flink job, and the program that submitted it."""

    def __init__(self, url: str, client: Process) -> None:
        self.url = url
        self.client = client

    @property
    def state(self) -> str:
        return call(f"{self.url}/status")["status"]

    @property
    def checkpoints(self) -> dict[str, Any]:
        return call(f"{self.url}/checkpoints")

    @property
    def failures(self) -> list[str]:
        entries = call(f"{self.url}/exceptions")["exceptionHistory"]["entries"]
        return [entry["stacktrace"] for entry in entries]

    def check(self) -> None:
        if (state := self.state) in _ENDED:
            raise RuntimeError(f"the job is {state}:\n" + "\n".join(self.failures[:1]))

    def await_checkpoint(self) -> dict[str, Any]:
        """Wait for a checkpoint that begins after this call."""
        if self.state != "RUNNING":
            wait_for(lambda: self.check() or self.state == "RUNNING", "the job to run")
        begun = max((entry["id"] for entry in self.checkpoints["history"]), default=0)

        def later() -> dict[str, Any] | None:
            self.check()
            latest = self.checkpoints["latest"]["completed"]
            return latest if latest and latest["id"] > begun else None

        return wait_for(later, "a checkpoint")

    def stop_with_savepoint(self, folder: Path) -> str:
        """The savepoint's path. Without draining, what waits in state stays there."""
        request = call(f"{self.url}/stop", {"targetDirectory": folder.as_uri(), "drain": False})
        status = f"{self.url}/savepoints/{request['request-id']}"
        outcome = wait_for(lambda: call(status).get("operation"), "the savepoint")
        if "location" not in outcome:
            raise RuntimeError(outcome["failure-cause"]["stack-trace"])
        return outcome["location"]

    def cancel(self) -> None:
        if self.state not in _ENDED:
            call(f"{self.url}?mode=cancel", method="PATCH")
            wait_for(lambda: self.state in _ENDED, "the job to end")
        self.client.kill()
