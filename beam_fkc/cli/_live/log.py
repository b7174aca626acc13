"""What a live run tells its user as it goes, and keeps for its closing report."""

from collections import Counter
from collections.abc import Mapping
from typing import Any

from beam_fkc._engine.groups import UnknownGroups
from beam_fkc._engine.outputs import LATE, REJECTED
from beam_fkc._engine.settings import Settings
from beam_fkc._local.keys import SUMMARIES
from beam_fkc.cli._jobs.causes import Causes
from beam_fkc.cli._jobs.groups import SeenGroups
from beam_fkc.cli._jobs.status import say
from beam_fkc.cli._live.outputs import FLAGS
from beam_fkc.cli._spec import Job
from beam_fkc.records._mapping import Mapped

_SHOWN = 5


class RunLog:
    """Of each kind of trouble it shows the first few, and then one at each tenfold."""

    def __init__(self, job: Job, settings: Settings) -> None:
        self.groups, self.causes = SeenGroups(job), Causes()
        self._unknown_groups, self._outputs = UnknownGroups(settings), job.outputs
        self._told: Counter[str] = Counter()

    def on_batch(self, batch: Mapped) -> None:
        for warning in self._unknown_groups.warnings(batch):
            say(warning)
        for key, points in batch.blocks:
            self.groups.add(key, (name for name in points.names if isinstance(name, str)))

    def on_output(self, name: str, entry: Mapping[str, Any]) -> None:
        if name == REJECTED:
            self.causes.add(entry["reason"])
        if name == SUMMARIES:
            return
        if FLAGS[name] not in self._outputs:
            self._tell(f"dropped {{}} ({FLAGS[name]} DEST keeps them)", entry["reason"])
        elif name == LATE:
            self._tell("set {} aside", entry["reason"], shown=1)

    def on_unwritable(self, name: str, cause: str) -> None:
        self._tell(f"warning: {FLAGS[name]} would not take {{}}", cause)

    def _tell(self, what: str, reason: str, shown: int = _SHOWN) -> None:
        count = self._told[what] = self._told[what] + 1
        if count <= shown:
            say(f"{what.format('a record')}: {reason}")
        elif str(count).rstrip("0") == "1":
            say(what.format(f"{count:,} records so far"))
