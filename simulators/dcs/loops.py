"""Control loops, and the watchdog that takes them back from a silent supervisor."""

import math

from .points import PointTable, Refused, within

BEATS_TO_RESTORE = 3


class Loop:
    """A clamped setpoint with a remote/local switch."""

    def __init__(
        self,
        table: PointTable,
        unit: str,
        tag: str,
        setpoint: float,
        limits: tuple[float, float],
        remote: bool,
    ) -> None:
        self._table, self._tag, self._limits = table, tag, limits
        folder = (unit, tag)
        self.sp = table.add(
            f"{tag}.SP", folder, "Setpoint; refused while local", on_write=self._move_remotely
        )
        self._operator_sp = table.add(
            f"{tag}.OPERATOR_SP", folder, "Setpoint, as the operator enters it", on_write=self.move
        )
        table.add(f"{tag}.SP_LOW", folder, "Lower clamp of the setpoint", limits[0])
        table.add(f"{tag}.SP_HIGH", folder, "Upper clamp of the setpoint", limits[1])
        self.remote = table.add(
            f"{tag}.REMOTE",
            folder,
            "True in remote, false in local",
            remote,
            "Boolean",
            self.switch,
        )
        self.shed = False
        """Whether it is local because of the watchdog rather than by an operator's choice."""
        self.move(setpoint)

    def move(self, setpoint: float) -> None:
        """Take a setpoint in either mode. As on many systems, clamping is silent."""
        if not math.isfinite(setpoint):
            raise Refused("BadOutOfRange", f"{self._tag} cannot take a setpoint of {setpoint}")
        for point in (self.sp, self._operator_sp):
            self._table.update(point, min(max(setpoint, self._limits[0]), self._limits[1]))

    def _move_remotely(self, setpoint: float) -> None:
        if not self.remote.value:
            raise Refused("BadInvalidState", f"{self._tag} is in local")
        self.move(setpoint)

    def switch(self, remote: bool) -> None:
        self.shed = False
        self._table.update(self.remote, remote)


class Watchdog:
    """Sheds a unit's remote loops to local when its counter stops changing.

    The first change arms it, so a client that keeps no watchdog is never shed. A loop that an
    operator puts back to remote gets one more timeout for the beat to return.
    """

    def __init__(self, table: PointTable, unit: str, timeout: float, auto_remote: bool) -> None:
        self._table, self._auto_remote = table, auto_remote
        self.loops: list[Loop] = []
        name, folder = f"{unit.upper()}.WATCHDOG", (unit,)
        self._counter = table.add(name, folder, "Any change is a beat", 0, "Int32", self._beat)
        self._timeout = table.add_setting(
            f"{name}_TIMEOUT",
            folder,
            "Time without a beat until the loops shed, s",
            timeout,
            check=within(f"{name}_TIMEOUT", (1, 1e6)),
        )
        self._armed = table.add_setting(
            f"{name}_ARMED", folder, "Set by a beat; write false to disarm", False, "Boolean"
        )
        self._ok = table.add(f"{name}_OK", folder, "True while it is beating", False, "Boolean")
        self._beats = 0

    def _beat(self, count: int) -> None:
        if count == self._counter.value:
            return
        self._table.update(self._counter, count)
        for flag in (self._armed, self._ok):
            if not flag.value:
                self._table.update(flag, True)
        self._beats += 1
        if self._auto_remote and self._beats >= BEATS_TO_RESTORE:
            for loop in self.loops:
                if loop.shed:
                    loop.switch(True)

    def check(self) -> None:
        """Shed what is overdue at the table's time."""
        overdue_before = self._table.time - self._timeout.value
        if self._counter.time >= overdue_before:
            return
        self._beats = 0
        if self._ok.value:
            self._table.update(self._ok, False)
        if self._armed.value:
            for loop in self.loops:
                if loop.remote.value and loop.remote.time < overdue_before:
                    loop.switch(False)
                    loop.shed = True
