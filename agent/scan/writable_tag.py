"""One writable tag: its limits, its permit, and whether the DCS follows what is written."""

import math
from collections.abc import Mapping

from ..config.tables import WriteSettings
from ..sdk import Actuator, Quality, Value

# A readback can lag behind a write, as through a gateway. It gets the longer of these two.
_LAG_SCANS = 2
LAG_SECONDS = 2.0
# After this many moves in a row that the readback ignores, it counts as a limit of the DCS ...
_IGNORED_MOVES = 2
# ... for this many scans, after which a move in that direction is tried again.
_HELD_SCANS = 20


class WritableTag:
    def __init__(self, tag: str, settings: WriteSettings | None, period: float) -> None:
        """Without `settings`, which only a replay allows, nothing can be written."""
        self.tag = tag
        self.settings = settings
        self.readback_tag = (settings and settings.readback) or tag
        self.permit_tag = settings.permit if settings else None
        self.max_move = math.inf if not settings or settings.max_move is None else settings.max_move
        self.narrow(None, None)
        self.readback = math.nan
        self.mismatch = ""
        """How the readback differs from the last write, if it does."""
        self.last_write: tuple[float, float] | None = None
        """The monotonic time and the value of the last write that may have landed."""
        self.too_soon = False
        """An earlier run of the scan wrote less than a period ago, or may have."""
        self._period = period
        self._not_before = -math.inf
        self._expected = (-math.inf, math.nan)
        self._sent: tuple[str, float] | None = None
        self._patience = max(_LAG_SCANS, math.ceil(LAG_SECONDS / period))
        self._waited = 0
        self._follows: str | None = None
        self._ignored = {1: 0, -1: 0}
        self._held = {1: 0, -1: 0}

    def narrow(self, low: float | None, high: float | None) -> None:
        """Set limits inside those of agent.toml. They cannot be widened."""
        self.min = self.settings.min if self.settings else -math.inf
        self.max = self.settings.max if self.settings else math.inf
        if low is not None and low > self.min:
            self.min = low
        if high is not None and high < self.max:
            self.max = high

    def resume(self, last_write: tuple[float, float] | None, now: float) -> None:
        """Go on from an earlier run of the scan. Without `last_write`, that may have been now."""
        self.last_write = time, value = last_write or (now, math.nan)
        self._not_before = time + self._period
        self._expected = (time + LAG_SECONDS, value)

    def same(self, one: float, other: float) -> bool:
        """Equal as far as a Float, or a DCS that rounds, can show."""
        tolerance = self.settings.tolerance if self.settings else 0.0
        return math.isclose(one, other, rel_tol=2e-7, abs_tol=tolerance)

    def observe(self, values: Mapping[str, Value], now: float) -> None:
        """Take this scan's readback, and compare it with the last scan's write."""
        reading = values[self.readback_tag]
        before = self.readback
        self.readback = reading.value if reading.quality is Quality.GOOD else math.nan
        until, inherited = self._expected
        lagging = now < until and not self.same(self.readback, inherited)
        self.too_soon = now < self._not_before or lagging
        self._expected = self._expected if self.too_soon else (-math.inf, math.nan)
        sent, self._sent, self._follows = self._sent, None, None
        moved = not self.same(self.readback, before)
        for direction in self._held:
            self._held[direction] = 0 if moved else max(self._held[direction] - 1, 0)
            if moved:
                self._ignored[direction] = 0
        if sent is None or math.isnan(self.readback):
            return
        plugin, written = sent
        if self.same(self.readback, written):
            self._follows = plugin
            self.mismatch = "" if moved else self.mismatch
            return
        if not moved and self._waited < self._patience:
            # A move from this stale value would undo the last one, and the two would see-saw.
            self._sent, self._follows, self._waited = sent, plugin, self._waited + 1
            return
        cause = "an operator or the DCS changed it" if moved else "the DCS clamped or undid it"
        self.mismatch = (
            f"{written:g} was written but the readback is {self.readback:g}: {cause}; "
            "going on from the readback"
        )
        if not moved:
            direction = 1 if written > self.readback else -1
            self._ignored[direction] += 1
            if self._ignored[direction] >= _IGNORED_MOVES:
                self._held[direction] = _HELD_SCANS

    def was_moved(self, plugin: str, value: float) -> None:
        self._sent, self._waited = (plugin, value), 0

    @property
    def pending(self) -> bool:
        """The last move has not shown in the readback yet, and still may."""
        return self._sent is not None

    def local(self, values: Mapping[str, Value]) -> str:
        """Says so if the permit is good and off. That is the operator's choice, and no fault."""
        if self.settings is None or self.permit_tag is None:
            return ""
        permit = values[self.permit_tag]
        off = permit.quality is Quality.GOOD and permit.value != self.settings.permit_value
        return f"the permit {self.permit_tag} is off" if off else ""

    def fault(self, values: Mapping[str, Value], *, from_readback: bool = True) -> str:
        """What, apart from a permit that is off, forbids a write now."""
        needed = {"permit": self.permit_tag, "readback": self.readback_tag if from_readback else ""}
        for role, tag in needed.items():
            if tag and values[tag].quality is not Quality.GOOD:
                return f"the {role} {tag} is {values[tag].quality}: {values[tag].reason}"
        if self.min > self.max:
            return f"the narrowed limits, {self.min:g} to {self.max:g}, leave no room"
        if not from_readback or self.settings is None:
            return ""
        # Someone put it there on purpose; pulling it back in would be a bump.
        low, high = self.settings.min, self.settings.max
        if self.same(min(max(self.readback, low), high), self.readback):
            # Limits that have just been narrowed are entered if one move gets there.
            low, high = self.min, self.max
            if low - self.max_move <= self.readback <= high + self.max_move:
                return ""
        return f"the readback {self.readback:g} is outside {low:g} to {high:g}"

    def unchanged(self, fresh: Mapping[str, float], *, move: bool) -> bool:
        """Whether a second look, with NaN for what is not good, still allows the write."""
        assert self.settings is not None
        allowing = self.settings.permit_value
        # A permit that a plugin computes is not looked at again.
        permitted = fresh.get(self.permit_tag or "", allowing) == allowing
        from_readback = move or math.isfinite(self.max_move)
        return permitted and (
            not from_readback or self.same(fresh[self.readback_tag], self.readback)
        )

    def bounds(self) -> tuple[float, float]:
        """The lowest and highest value that may be written now."""
        if math.isinf(self.max_move):
            return self.min, self.max
        low, high = self.readback - self.max_move, self.readback + self.max_move
        return max(self.min, low), min(self.max, high)

    def actuator(self, plugin: str, values: Mapping[str, Value]) -> Actuator:
        """The tag as one controller sees it."""
        available = not (self.local(values) or self.fault(values))
        inside = min(max(self.readback, self.min), self.max)
        return Actuator(
            readback=self.readback,
            min=inside if self._held[-1] else self.min,
            max=inside if self._held[1] else self.max,
            max_move=self.max_move,
            available=available,
            in_control=available and self._follows == plugin,
        )
