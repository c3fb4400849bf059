"""The points of the reactor, the column and the tank, and the operators who move them."""

import numpy as np

from .. import column, cstr, tank
from ..numerics import held_levels
from .loops import Loop
from .points import Point, within
from .unit import Past, Unit


class _Moves:
    """A stand-in operator's schedule: a uniform level, held for some samples."""

    def __init__(
        self,
        random: np.random.Generator,
        enabled: Point,
        levels: tuple[float, float],
        holds: tuple[int, int],
    ) -> None:
        self._random, self._enabled, self._levels, self._holds = random, enabled, levels, holds
        self._left = holds[0]

    def next_level(self) -> float | None:
        """Count one sample, and return a new level if one is due."""
        self._left -= 1
        if self._left > 0 or not self._enabled.value:
            return None
        self._left = int(self._random.integers(*self._holds, endpoint=True))
        return self._random.uniform(*self._levels)

    def operate(self, loop: Loop) -> None:
        """Count one sample, and move the loop if it is the operator's. A shed loop holds."""
        level = self.next_level()
        if level is not None and not loop.remote.value and not loop.shed:
            loop.move(level)


class Cstr(Unit):
    name = "CSTR"
    period = cstr.PERIOD

    _TEST_SAMPLES, _SETTLING_SAMPLES = 3000, 90

    def _wire(self) -> None:
        self.plant = cstr.Cstr(self.seed)
        self._temperature = self._instrument("TI201", "Reactor temperature, °C", 2.0)
        self._flow_meter = self._instrument("FIC202", "Feed over volume, 1/h", 2.0)
        self._duty_meter = self._instrument("QIC203", "Jacket duty, kJ/h", 500.0)
        self._flow = self._loop("FIC202", cstr.FLOW, cstr.FLOW_LIMITS)
        self._duty = self._loop("QIC203", cstr.DUTY, cstr.DUTY_LIMITS)
        self._hidden = {
            0: self._truth("CA", "Concentration of A, mol/L"),
            1: self._truth("CB", "Concentration of B, mol/L"),
            3: self._truth("TK", "Jacket temperature, °C"),
        }
        self._target = self.table.add_setting(
            "TI201.TARGET",
            (self.name, "TI201"),
            "Wanted reactor temperature, °C",
            114.0,
            check=within("TI201.TARGET", (90, 120)),
        )
        self._recorded.append(self._target)
        enabled = self._switch("TARGET_MOVES", "TI201.TARGET changes by itself")
        self._targets = _Moves(self._random, enabled, (100, 114), (90, 180))
        self._feed_temperature = self._upset(
            "FEED_TEMPERATURE",
            "Feed temperature, °C",
            cstr.FEED_TEMPERATURE,
            cstr.FEED_TEMPERATURE_LIMITS,
        )
        self._feed_concentration = self._upset(
            "FEED_CONCENTRATION",
            "A in the feed, mol/L",
            cstr.FEED_CONCENTRATION,
            cstr.FEED_CONCENTRATION_LIMITS,
        )
        self._show()

    def _sample(self) -> None:
        plant = self.plant
        plant.flow, plant.duty = self._flow.sp.value, self._duty.sp.value
        plant.feed_temperature = self._feed_temperature.value
        plant.feed_concentration = self._feed_concentration.value
        plant.step()
        if self.table.time > self.start and (target := self._targets.next_level()) is not None:
            self.table.update(self._target, round(target))
        self._show()

    def _show(self) -> None:
        plant = self.plant
        self._temperature.show(plant.measure(), plant.temperature)
        self._flow_meter.show(plant.flow, plant.flow)
        self._duty_meter.show(plant.duty, plant.duty)
        for index, point in self._hidden.items():
            self.table.update(point, plant.state[index])

    def make_past(self) -> Past:
        flows = held_levels(self._random, self._TEST_SAMPLES, cstr.FLOW_LIMITS, (5, 40))
        duties = held_levels(self._random, self._TEST_SAMPLES, cstr.DUTY_LIMITS, (5, 40))
        flows[-self._SETTLING_SAMPLES :] = cstr.FLOW
        duties[-self._SETTLING_SAMPLES :] = cstr.DUTY

        def test(row: int) -> None:
            self._flow.move(flows[row])
            self._duty.move(duties[row])

        return self._record(self._TEST_SAMPLES, test)


class Column(Unit):
    name = "Column"
    period = column.PERIOD

    _PAST_SAMPLES = 4000
    _REFERENCE_NOISE = 0.01  # °C

    def _wire(self) -> None:
        self.plant = column.Column(self.seed)
        self._thermometers, self._references = [], []
        for stage in range(1, column.STAGES + 1):
            tag, text = f"TI30{stage}", f"Stage {stage} from the bottom"
            self._thermometers.append(self._instrument(tag, f"{text}, °C", 5.0))
            self._references.append(
                self.table.add(f"{tag}.REF", (self.name, tag), f"{text}, test thermometer, °C")
            )
        self._recorded += self._references
        self._reflux_meter = self._instrument("FIC309", "Reflux ratio", 0.5)
        self._reflux = self._loop("FIC309", column.REFLUX, column.REFLUX_LIMITS, remote=False)
        enabled = self._switch("REFLUX_MOVES", "The operator moves FIC309 while it is local")
        self._moves = _Moves(self._random, enabled, column.REFLUX_LIMITS, (20, 120))
        self._feed_fraction = self._upset(
            "FEED_METHANOL",
            "Methanol in the feed, mole fraction",
            column.FEED_FRACTION,
            (0.1, 0.5),
        )
        self._show()

    def _sample(self) -> None:
        self._moves.operate(self._reflux)
        self.plant.reflux = self._reflux.sp.value
        self.plant.feed_fraction = self._feed_fraction.value
        self.plant.step()
        self._show()

    def _show(self) -> None:
        true, measured = self.plant.truth(), self.plant.measure()
        precise = true + self._REFERENCE_NOISE * self._random.standard_normal(column.STAGES)
        for stage in range(column.STAGES):
            self._thermometers[stage].show(measured[stage], true[stage])
            self.table.update(self._references[stage], precise[stage])
        self._reflux_meter.show(self.plant.reflux, self.plant.reflux)

    def make_past(self) -> Past:
        fractions = held_levels(self._random, self._PAST_SAMPLES, (0.25, 0.35), (60, 240))
        fractions[-60:] = column.FEED_FRACTION
        return self._record(
            self._PAST_SAMPLES, lambda row: self.table.update(self._feed_fraction, fractions[row])
        )


class Tank(Unit):
    name = "Tank"
    period = 60.0

    _PAST_SAMPLES = 2000

    def _wire(self) -> None:
        self.plant = tank.Tank(self.seed)
        self._meters = [
            self._instrument("FIC401", "Inflow", 0.3),
            self._instrument("LI402", "Level", 0.3),
            self._instrument("FI403", "Outflow", 0.3),
        ]
        self._inflow = self._loop("FIC401", self.plant.inflow, tank.INFLOW_LIMITS, remote=False)
        enabled = self._switch("INFLOW_MOVES", "The operator moves FIC401 while it is local")
        self._moves = _Moves(self._random, enabled, tank.USUAL_INFLOWS, (tank.HOLD, tank.HOLD))
        self._show()

    def _sample(self) -> None:
        self._moves.operate(self._inflow)
        self.plant.inflow = self._inflow.sp.value
        self.plant.step()
        self._show()

    def _show(self) -> None:
        rows = zip(self._meters, self.plant.measure(), self.plant.truth(), strict=True)
        for meter, measured, true in rows:
            meter.show(measured, true)

    def make_past(self) -> Past:
        return self._record(self._PAST_SAMPLES, lambda _: None)
