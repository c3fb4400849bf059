"""Turns conditions that are seen in every scan into events that are raised once."""

import re
from collections.abc import Callable, Hashable
from dataclasses import dataclass
from typing import TypeAlias

from .sdk.plugin import Severity

Emit: TypeAlias = Callable[[Severity, str, str], None]
"""Raises an event, given its severity, source and message."""

_BURST = 12
_UPDATES_PER_EVENT = 20
_NUMBER = re.compile(r"(?<![\w.])-?\d[\d.,e+:-]*")


@dataclass(slots=True)
class _Condition:
    told: Hashable = None
    credit: float = _BURST


class OnceReporter:
    """One event when a condition begins or changes its kind, and one when it ends.

    A condition that keeps coming and going is reported in every twentieth update at most.
    """

    def __init__(self, emit: Emit) -> None:
        self._emit = emit
        self._conditions: dict[tuple[str, str], _Condition] = {}

    def update(
        self,
        source: str,
        topic: str,
        trouble: str,
        over: str,
        severity: Severity = "warning",
        *,
        kind: Hashable = None,
    ) -> None:
        """`trouble` is empty while all is well; `over` is the message for its end, if any.

        Troubles of one `kind` count as the same. Without it, those do that differ only in numbers.
        """
        condition = self._conditions.get((source, topic))
        if condition is None:
            if not trouble:
                return
            condition = self._conditions[source, topic] = _Condition()
        condition.credit = min(condition.credit + 1 / _UPDATES_PER_EVENT, _BURST)
        kind = (kind or _NUMBER.sub("#", trouble)) if trouble else None
        if kind != condition.told and condition.credit >= 1:
            condition.told = kind
            condition.credit -= 1
            if trouble or over:
                self._emit(severity if trouble else "info", source, trouble or over)
