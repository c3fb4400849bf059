"""What a person does with one lab result, at the command line or in the console."""

from dataclasses import replace
from time import monotonic, sleep

from ..config.model import Config
from ..errors import InputError
from ..historian.records import LabEntry
from ..historian.store import Historian
from ..status_file import is_alive
from ..times import CLOCK_SLACK, format_time
from .judge_stored import decide, review

STATUSES = ("new", "accepted", "held", "rejected", "superseded", "withdrawn")
_AGENT_WAIT = 5.0


def enter(
    historian: Historian, config: Config, entry: LabEntry, now: float
) -> tuple[LabEntry, str]:
    """Store and judge a result. Returns it, and whether it was added, corrected or repeated."""
    for what, time in (("sampling", entry.sampled_at), ("reporting", entry.reported_at)):
        if time > now + CLOCK_SLACK:
            raise InputError(
                f"the {what} time {format_time(time)} is in the future; a time without an offset "
                f"is taken as {config.files.timezone} (timezone under [files] in agent.toml)"
            )
    if entry.reported_at < entry.sampled_at - CLOCK_SLACK:
        raise InputError("the reporting time lies before the sampling time")
    entry = replace(entry, reported_at=min(entry.reported_at, now))
    [(stored, outcome)] = historian.labs.add([entry])
    if is_alive(config.data_dir):
        # The agent is the better judge: its newest estimates may not be in the database yet.
        deadline = monotonic() + _AGENT_WAIT
        while (historian.labs.get(stored.id) or stored).status == "new" and monotonic() < deadline:
            sleep(0.05)
    review(historian, config, now)
    return historian.labs.get(stored.id) or stored, outcome


def overrule(
    historian: Historian, number: int, status: str, reason: str, user: str, now: float
) -> LabEntry:
    """Accept or reject a stored result. Returns it as it is afterwards."""
    entry = historian.labs.get(number) if 0 < number < 2**31 else None
    if entry is None:
        raise InputError(f"there is no lab result {number}")
    if entry.status in ("superseded", "withdrawn"):
        raise InputError(f"result {number} is {entry.status}; enter the right value anew")
    reason = reason or f"{status} by {user or 'a person'}"
    if entry.status != status and not decide(historian, entry, status, reason, user, now):
        raise InputError(f"someone has changed result {number} meanwhile; look at it again")
    return historian.labs.get(number) or entry
