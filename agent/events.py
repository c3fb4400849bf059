"""Turns conditions that are seen in every scan into events that are raised once."""

import re
from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeAlias

from .sdk.plugin import Severity

Emit: TypeAlias = Callable[[Severity, str, str], None]
"""Raises an event, given its severity, source and message."""

_BURST = 12
_UPDATES_PER_EVENT = 20
# A condition stays the same when only numbers change, or the cause of a tag's being bad.
_DETAIL = re.compile(r"(?<![\w.])-?\d[\d.,e+:-]*|(?<= is bad)[: ][^;]*")


@dataclass(slots=True)
class _Condition:
    told: str = ""
    credit: float = _BURST


class OnceReporter:
    """One event when a condition begins or changes its kind, and one when it ends.

    A condition that keeps coming and going is reported in every twentieth update at most.
    """

    def __init__(self, emit: Emit) -> None:
        self._emit = emit
        self._conditions: dict[tuple[str, str], _Condition] = {}

    def update(
        self, source: str, topic: str, trouble: str, over: str, severity: Severity = "warning"
    ) -> None:
        """`trouble` is empty while all is well; `over` is the message for its end, if any."""
        condition = self._conditions.get((source, topic))
        if condition is None:
            if not trouble:
                return
            condition = self._conditions[source, topic] = _Condition()
        condition.credit = min(condition.credit + 1 / _UPDATES_PER_EVENT, _BURST)
        kind = _DETAIL.sub("#", trouble)
        if kind != condition.told and condition.credit >= 1:
            condition.told = kind
            condition.credit -= 1
            if trouble or over:
                self._emit(severity if trouble else "info", source, trouble or over)
