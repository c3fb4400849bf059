"""Instruments, and the faults that can be switched on in them."""

import numpy as np

from .points import PointTable, Refused, within

FAULTS = ("none", "stuck", "stale", "bias", "drift", "spike", "noise", "uncertain", "bad")

_SAMPLES_PER_SPIKE = 10


class Instrument:
    """A tag's PV, its true value and its fault switch. A fault shows from the next sample."""

    def __init__(
        self,
        table: PointTable,
        unit: str,
        tag: str,
        description: str,
        fault_size: float,
        random: np.random.Generator,
    ) -> None:
        self._table, self._tag, self._random = table, tag, random
        self.pv = table.add(f"{tag}.PV", (unit, tag), description)
        self.truth = table.add(f"TRUTH.{tag}", ("Truth", unit), description)
        self._fault = table.add(
            f"FAULT.{tag}", ("Faults", unit), ", ".join(FAULTS), "none", "String", self._switch
        )
        self._size = table.add_setting(
            f"FAULT.{tag}.SIZE",
            ("Faults", unit),
            "The bias, the drift an hour, the spike or the noise's standard deviation",
            fault_size,
            check=within(f"FAULT.{tag}.SIZE", (-1e6, 1e6)),
        )
        self._faulty_samples = 0

    def _switch(self, fault: str) -> None:
        if fault not in FAULTS:
            reason = f"FAULT.{self._tag} must be one of {', '.join(FAULTS)}, not {fault!r}"
            raise Refused("BadOutOfRange", reason)
        self._table.update(self._fault, fault)
        self._faulty_samples = 0

    def show(self, measured: float, true: float) -> None:
        """Publish a sample, as the fault leaves it."""
        self._table.update(self.truth, true)
        size, status = self._size.value, "Good"
        match self._fault.value:
            case "stale":
                return
            case "bad":
                self._table.update(self.pv, None, "BadSensorFailure")
                return
            case "uncertain":
                status = "UncertainSensorNotAccurate"
            case "stuck" if self.pv.value is not None:
                measured = self.pv.value
            case "bias":
                measured += size
            case "drift":
                measured += size * (self._table.time - self._fault.time) / 3600
            case "spike" if self._faulty_samples % _SAMPLES_PER_SPIKE == 0:
                measured += size
            case "noise":
                measured += size * self._random.standard_normal()
        self._faulty_samples += 1
        self._table.update(self.pv, measured, status)
