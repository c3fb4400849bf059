"""Gives a new lab result its status. The agent, the commands and a replay all judge here."""

from bisect import bisect_left
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from itertools import islice

from ..config.tables import LabSettings
from ..historian.records import HeldFor, LabEntry
from ..sdk.settings import format_duration
from ..times import CLOCK_SLACK, format_time
from ..units import contradicts
from .blunder_rule import EARLIER_RESULTS, Expectation, is_possible_blunder, is_same_shift, surprise
from .same_sample import Sampling, alike, same_id, same_value

ValueAt = Callable[[str, float, float], float | None]
"""Given a tag, a time and an age: its last value that was not bad, at most that long before."""

# An estimate is too old after this many scans without one, or after these seconds if that is more.
_OLDEST_SCANS = 3
_OLDEST_SECONDS = 5.0
# Times are stored to the millisecond.
_INSTANT = 0.001


def compared_at(entry: LabEntry) -> float:
    """The last moment up to the sampling time at which no scan could know the result."""
    return min(entry.sampled_at, entry.reported_at - _INSTANT)


def expectation(entry: LabEntry, periods: Mapping[str, float], value_at: ValueAt) -> Expectation:
    """What the first plugin that had an estimate said. `periods` has each one's scan period."""
    time = compared_at(entry)
    for plugin, period in periods.items():
        age = max(_OLDEST_SCANS * period, _OLDEST_SECONDS)
        if (estimate := value_at(f"{plugin}.value", time, age)) is not None:
            low, high = (value_at(f"{plugin}.{side}", time, age) for side in ("low", "high"))
            return Expectation(estimate, None if low is None or high is None else (high - low) / 2)
    return Expectation()


def order_of_judging(entry: LabEntry) -> tuple[float, float]:
    return entry.reported_at, entry.sampled_at


def place_of(entry: LabEntry, judged: Sequence[LabEntry]) -> int:
    return bisect_left(judged, entry.sampled_at, key=lambda other: other.sampled_at)


def judge(
    entry: LabEntry, judged: list[LabEntry], settings: LabSettings, expected: Expectation
) -> list[LabEntry]:
    """Returns the entry with its status and, before it, a held result that it confirms.

    `judged` are the property's accepted, held and rejected results in order of sampling. The
    verdicts are entered there too.
    """
    place = place_of(entry, judged)
    entry = replace(entry, estimate=expected.estimate, status="accepted", reason="", held_for="")
    impossible = _impossible(entry, settings)
    verdicts = [impossible] if impossible else _compare(entry, judged, place, settings, expected)
    for confirmed in verdicts[:-1]:
        judged[place_of(confirmed, judged)] = confirmed
    judged.insert(place, verdicts[-1])
    return verdicts


def _impossible(entry: LabEntry, settings: LabSettings) -> LabEntry | None:
    if contradicts(entry.unit, settings.unit):
        reason = f"it is given in {entry.unit!r}, but the property's unit is {settings.unit!r}"
        return _held(entry, "unit", reason)
    if settings.range and not settings.range[0] <= entry.value <= settings.range[1]:
        low, high = settings.range
        return _held(entry, "range", f"{entry.value:g} is outside the range, {low:g} to {high:g}")
    if entry.sampled_at > entry.reported_at + CLOCK_SLACK:
        reason = "it was reported before it was sampled; check the clocks and the time zone"
        return _held(entry, "times", reason)
    return None


def _compare(
    entry: LabEntry,
    judged: Sequence[LabEntry],
    place: int,
    settings: LabSettings,
    expected: Expectation,
) -> list[LabEntry]:
    # Only accepted results make the past, so no number of held ones can wear the limit down.
    before = (judged[index] for index in reversed(range(place)))
    past = list(islice((e for e in before if e.status == "accepted"), EARLIER_RESULTS))[::-1]
    exact, sampling = [e for e in past if not e.censored], Sampling(past, settings.delay)
    first = max(place - EARLIER_RESULTS, 0)
    around = judged[first : place + EARLIER_RESULTS]
    why = surprise(entry, exact, settings.tolerance, expected.half_width)

    twins = _twins(entry, around, sampling)
    for twin in twins:
        if _blocks(twin, entry, bool(why)):
            reason = (
                f"it seems to repeat the {twin.status} result {twin.censored}{twin.value:g} "
                f"sampled at {format_time(twin.sampled_at)}; accept it if it is of another sample, "
                "or enter it with that sampling time if it is a correction"
            )
            return [_held(entry, "repeat", reason)]
    held = None if twins else _awaiting(entry, judged[first:place], sampling)
    if held and is_same_shift(entry, held, exact):
        others = [other for other in around if other.status == "accepted"]
        if not _twins(held, others, sampling):
            reason = f"a real shift, confirmed by the sample of {format_time(entry.sampled_at)}"
            return [replace(held, status="accepted", reason=reason, held_for=""), entry]
    if why:
        later = f"a sample {format_duration(sampling.interval)} or more later can confirm it"
        return [_held(entry, "surprise", f"a possible blunder: {why}; {later}")]
    return [entry]


def _twins(entry: LabEntry, around: Sequence[LabEntry], sampling: Sampling) -> list[LabEntry]:
    """The results that seem to be of the entry's sample."""
    return [
        other
        for other in around
        if sampling.is_repeat(entry, other)
        # Or each of a row of close samples would be the repeat of a repeat, without end.
        if other.held_for != "repeat" or same_id(entry, other)
        # A rejected value must not come back by another way, but it may be entered anew.
        if other.status != "rejected" or (other.source != entry.source and same_value(entry, other))
    ]


def _blocks(twin: LabEntry, entry: LabEntry, surprising: bool) -> bool:
    """A held result may be put right by a second entry, but a mere copy must not get past it."""
    if twin.held_for == "surprise":
        return surprising or alike(entry, twin)
    if twin.held_for == "unit":
        return not entry.unit and alike(entry, twin)
    return twin.status != "held"


def _awaiting(entry: LabEntry, before: Sequence[LabEntry], sampling: Sampling) -> LabEntry | None:
    """The newest possible blunder that the entry can confirm, with no accepted result between."""
    for other in reversed(before):
        if other.status == "accepted":
            break
        if is_possible_blunder(other) and sampling.is_another_sample(entry, other):
            return other
    return None


def _held(entry: LabEntry, code: HeldFor, reason: str) -> LabEntry:
    return replace(entry, status="held", held_for=code, reason=reason)
