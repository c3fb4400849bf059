"""The stand-in DCS without its server: four units on one table of points and one clock."""

import math
from collections.abc import Sequence

from .loops import Watchdog
from .points import PointTable, within
from .small_units import Column, Cstr, Tank
from .unit import Past, Unit
from .vacuum_unit import Vacuum

UNITS: dict[str, type[Unit]] = {"vacuum": Vacuum, "cstr": Cstr, "column": Column, "tank": Tank}
WATCHDOG_TIMEOUT = 300.0  # s


class Site:
    """The plants, loops and watchdogs. The caller owns the clock.

    With `auto_remote`, a stand-in operator puts shed loops back to remote once the watchdog has
    beaten three times in a row. With `early_lab`, the first sample is taken 10 min after `start`
    and reported 1 h later. `units` leaves out the plants that a run does not need.
    """

    def __init__(
        self,
        *,
        start: float,
        seed: int = 0,
        auto_remote: bool = False,
        early_lab: bool = False,
        watchdog_timeout: float = WATCHDOG_TIMEOUT,
        units: Sequence[str] = tuple(UNITS),
    ) -> None:
        within("watchdog_timeout", (1, 1e6))(watchdog_timeout)
        if unknown := set(units) - set(UNITS):
            raise ValueError(f"there is no unit {min(unknown)!r}; choose from {', '.join(UNITS)}")
        self.table = PointTable(start)
        self.units = {
            key: unit(
                self.table, seed, Watchdog(self.table, unit.name, watchdog_timeout, auto_remote)
            )
            for key, unit in UNITS.items()
            if key in units
        }
        self._start, self._early_lab, self._has_past = start, early_lab, False
        self._order_early_lab()

    def _order_early_lab(self) -> None:
        if self._early_lab and isinstance(vacuum := self.units.get("vacuum"), Vacuum):
            vacuum.order_sample(wait=600, delay=3600)

    def past(self) -> dict[str, Past]:
        """Give each unit a past that ends at `start`, and go on from where that leaves it."""
        if self._has_past or self.table.time > self._start:
            raise RuntimeError("the past can be made once, before the first advance_to")
        self._has_past = True
        pasts = {key: unit.make_past() for key, unit in self.units.items()}
        self._order_early_lab()
        return pasts

    def advance_to(self, time: float) -> None:
        """Step every unit that is due by `time`. An earlier time than the last does nothing."""
        if not math.isfinite(time):
            raise ValueError(f"cannot advance to the time {time}")
        if time > self.table.time:
            for unit in self.units.values():
                unit.advance_to(time)
