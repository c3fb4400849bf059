"""The write guard: decides what may be written. It does no I/O.

The agent, a replay and `Bench` all ask it. Its rules are in `Guard._decide`.
"""

import math
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Literal, NamedTuple, Protocol, TypeAlias

from ..config.tables import GOOD_CODE, CommonPluginSettings
from ..sdk import Quality, Value
from .writable_tag import WritableTag

Fit: TypeAlias = Callable[[str, float, float, float], float]
_PENDING = "the readback does not show the last move yet"
_TOO_SOON = "the last move before the scan was restarted may be less than a period ago"
QUALITY_CODES = {Quality.GOOD: GOOD_CODE, Quality.UNCERTAIN: 64, Quality.BAD: 0}


class Proposer(Protocol):
    """What the guard needs to know of a plugin."""

    @property
    def common(self) -> CommonPluginSettings: ...
    @property
    def tags(self) -> Sequence[str]: ...
    @property
    def mvs(self) -> Sequence[str]: ...


class Result(NamedTuple):
    """What one plugin gave in this scan."""

    plugin: Proposer
    active: bool
    outputs: Mapping[str, Value]

    def output(self, name: str) -> Value:
        return self.outputs.get(name) or Value.bad(f"the step gave no {name}")


@dataclass(frozen=True, slots=True)
class Decision:
    tag: str
    plugin: str
    requested: float | None
    verdict: Literal["write", "shadow", "local", "wait", "refuse"]
    """Only "refuse" is a fault. "local" is the operator's choice, and "wait" passes by itself."""
    reason: str = ""
    value: float = math.nan
    """What to write."""
    limited: bool = False
    is_move: bool = False


class Guard:
    """Judges the proposals of one scan against the `write` tables."""

    def __init__(self, writable: Mapping[str, WritableTag], fit: Fit) -> None:
        self.writable = writable
        self.veto = ""
        """Why nothing at all may be written, if that is so."""
        self._fit = fit

    def observe(self, values: Mapping[str, Value], now: float) -> None:
        """Call it once in each scan, before the plugins run. `now` is monotonic."""
        for target in self.writable.values():
            target.observe(values, now)

    def judge(self, results: Sequence[Result], values: Mapping[str, Value]) -> list[Decision]:
        """One decision for each move and each published output."""
        claims = Counter(mv for result in results if result.active for mv in result.plugin.mvs)
        decisions = []
        for result in results:
            for mv in result.plugin.mvs:
                proposal = result.outputs.get(mv)
                if proposal is None or (proposal.quality is Quality.BAD and not result.active):
                    continue
                veto = f"{claims[mv]} active controllers want to move it" if claims[mv] > 1 else ""
                veto = veto or _doubt(result.plugin, proposal, values)
                decisions.append(self._decide(mv, result, proposal.value, veto, values, move=True))
            decisions += self._publish(result, values)
        return decisions

    def quality_writes(
        self, results: Sequence[Result], values: Mapping[str, Value], written: Sequence[Decision]
    ) -> list[Decision]:
        """The quality tags, once it is known which of `judge`'s decisions were `written`."""
        limited = {decision.tag: decision.limited for decision in written}
        decisions = []
        for result in results:
            common = result.plugin.common
            for name, tag in common.publish_quality.items():
                quality = result.output(name).quality
                if name in common.publish and common.publish[name] not in limited:
                    quality = Quality.BAD
                elif name in common.publish and limited[common.publish[name]]:
                    quality = Quality.UNCERTAIN
                decisions.append(self._decide(tag, result, QUALITY_CODES[quality], "", values))
        return decisions

    def _publish(self, result: Result, values: Mapping[str, Value]) -> list[Decision]:
        common = result.plugin.common
        decisions = []
        for name, tag in common.publish.items():
            output = result.output(name)
            # The DCS gets an uncertain value only if it is told so, or the user accepts that.
            told = name in common.publish_quality or common.accept_uncertain
            unfit = output.quality > (Quality.UNCERTAIN if told else Quality.GOOD)
            veto = f"{name} is {output.quality}: {output.reason}" if unfit else ""
            decisions.append(self._decide(tag, result, output.value, veto, values))
        return decisions

    def _decide(
        self,
        tag: str,
        result: Result,
        requested: float,
        veto: str,
        values: Mapping[str, Value],
        move: bool = False,
    ) -> Decision:
        target = self.writable[tag]
        finite = math.isfinite(requested)
        refusal = Decision(
            tag, result.plugin.common.name, requested if finite else None, "refuse", is_move=move
        )
        stepwise = move or math.isfinite(target.max_move)
        local = target.local(values)
        trouble = (
            self.veto
            or veto
            or ("" if finite else "the value is not a finite number")
            or ("" if target.settings else "the tag has no write table")
            or target.fault(values, from_readback=stepwise)
        )
        if not result.active:
            return replace(refusal, verdict="shadow", reason=trouble or local)
        if local:
            return replace(refusal, verdict="local", reason=local)
        if trouble:
            return replace(refusal, reason=trouble)
        if target.pending:
            return replace(refusal, verdict="wait", reason=_PENDING)
        if target.too_soon and stepwise:
            return replace(refusal, verdict="wait", reason=_TOO_SOON)
        low, high = target.bounds()
        allowed = min(max(requested, low), high)
        try:
            value = self._fit(tag, allowed, low, high)
        except ValueError as error:
            return replace(refusal, reason=str(error))
        if not low <= value <= high:
            return replace(refusal, reason=f"no value of the tag's type is in {low:g} to {high:g}")
        limit = {target.min: "min", target.max: "max"}.get(allowed, "max_move")
        limited = allowed != requested
        if limited and limit == "max_move" and value == target.readback:
            return replace(refusal, reason="max_move is less than the tag's type can hold")
        reason = f"limited by {limit}" if limited else ""
        return replace(refusal, verdict="write", reason=reason, value=value, limited=limited)


def _doubt(plugin: Proposer, proposal: Value, values: Mapping[str, Value]) -> str:
    """Why a controller's proposal is not to be trusted, whatever the controller says of it."""
    worst = Quality.UNCERTAIN if plugin.common.accept_uncertain else Quality.GOOD
    for tag in plugin.tags:
        if tag not in plugin.mvs and values[tag].quality > worst:
            return f"{tag} is {values[tag].quality}: {values[tag].reason}"
    if proposal.quality > worst:
        return f"the proposal is {proposal.quality}: {proposal.reason}"
    return ""
