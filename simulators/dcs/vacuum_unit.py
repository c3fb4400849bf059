"""The vacuum unit's points."""

import numpy as np

from .. import vacuum
from ..laboratory import Sample
from ..vacuum_history import seven_months
from .points import node_id, within
from .unit import Past, Unit

_INSTRUMENTS = {
    "heater_outlet": ("TIC101", "Heater outlet temperature, °C", 5.0),
    "flash_temperature": ("TI102", "Flash zone temperature, °C", 5.0),
    "flash_pressure": ("PI103", "Flash zone pressure, mmHg", 5.0),
    "feed_rate": ("FIC104", "Feed rate, t/h", 20.0),
    "stripping_steam": ("FIC105", "Stripping steam, t/h", 0.5),
}
_TRUTHS = {
    "penetration": "Penetration of the residue, 0.1 mm",
    "cut_point": "Cut point, °C",
    "crude": "Crude in the flash zone, °C of cut point",
    "fouling": "Fouling, 0 to 1",
}


class Vacuum(Unit):
    name = "Vacuum"
    period = vacuum.PERIOD

    def _wire(self) -> None:
        self.plant = vacuum.VacuumUnit(self.seed, self.start - self.period)
        self._instruments = {key: self._instrument(*row) for key, row in _INSTRUMENTS.items()}
        self._truths = {key: self._truth(key.upper(), text) for key, text in _TRUTHS.items()}
        self._loops = {
            "heater_sp": self._loop("TIC101", vacuum.HEATER, vacuum.HEATER_LIMITS),
            "feed_sp": self._loop("FIC104", vacuum.FEED, vacuum.FEED_LIMITS),
            "steam_sp": self._loop("FIC105", vacuum.STEAM, vacuum.STEAM_LIMITS),
        }
        self._wire_lab()
        self._wire_upsets()
        spare = (self.name, "AY106")
        self.table.add_setting("AY106.VALUE", spare, "Spare, for a published estimate", 0.0)
        self.table.add_setting("AY106.QUALITY", spare, "Spare, for its quality", 0, "Int16")
        self._sample()

    def _wire_lab(self) -> None:
        add, name, folder = self.table.add, "LAB.PENETRATION", (self.name, "Lab")
        self._lab_value = add(f"{name}.VALUE", folder, "Last penetration result, 0.1 mm")
        self._lab_time = add(f"{name}.SAMPLED_AT", folder, "When it was sampled", kind="DateTime")
        self._lab_id = add(f"{name}.ID", folder, "The sample's number", kind="Int32")

    def _wire_upsets(self) -> None:
        folder = ("Upsets", self.name)
        self._crude = self.table.add(
            "UPSET.CRUDE",
            folder,
            "Crude being charged, °C of cut point; higher is softer",
            on_write=self._charge,
        )
        self._fouling = self.table.add(
            "UPSET.FOULING", folder, "Fouling, 0 to 1", on_write=self._foul
        )
        self._crude_switches = self._switch("CRUDE_SWITCHES", "The crude changes every few days")
        self._pressure = self._upset(
            "PRESSURE", "Added flash zone pressure, mmHg", 0.0, vacuum.PRESSURE_UPSET_LIMITS
        )
        self._button("SWITCH_CRUDE", "Charge a crude drawn at random", self._charge)
        self._button("LAB_SAMPLE", "Sample now and report a minute later", self.order_sample)
        self._button(
            "LAB_BLUNDER", "Spoil the next sample", lambda: self.plant.laboratory.spoil_next()
        )

    def _charge(self, crude: float | None = None) -> None:
        if crude is not None:
            within(self._crude.name, vacuum.CRUDE_LIMITS)(crude)
        self.plant.switch_crude(crude)
        self.table.update(self._crude, self.plant.crude)

    def _foul(self, fouling: float) -> None:
        within(self._fouling.name, vacuum.FOULING_LIMITS)(fouling)
        self.plant.fouling = fouling
        self.table.update(self._fouling, fouling)

    def order_sample(self, wait: float = 0.0, delay: float = 60.0) -> None:
        """Have the next lab sample taken in `wait` seconds and reported `delay` after that."""
        self.plant.next_sample_at = self.plant.time + wait - 1e-3
        self.plant.next_report_delay = delay

    def _sample(self) -> None:
        for key, loop in self._loops.items():
            setattr(self.plant, key, loop.sp.value)
        self.plant.crude_switches = self._crude_switches.value
        self.plant.pressure_upset = self._pressure.value
        self._show(self.plant.step())

    def _show(self, record: vacuum.Record) -> None:
        for key, instrument in self._instruments.items():
            instrument.show(record.measured[key][-1], record.true[key][-1])
        for key, point in self._truths.items():
            self.table.update(point, record.true[key][-1])
        self.table.update(self._crude, self.plant.crude)
        self.table.update(self._fouling, self.plant.fouling)
        if record.labs:
            self._report(record.labs[-1])

    def _report(self, sample: Sample) -> None:
        self.table.update(self._lab_value, sample.value)
        self.table.update(self._lab_time, sample.sampled_at)
        # Last, so that whoever sees a new id finds the value and the time that go with it.
        self.table.update(self._lab_id, sample.id)

    def make_past(self) -> Past:
        self.plant, record = seven_months(self.seed, self.start)
        columns = {point.name: record.true[key] for key, point in self._truths.items()}
        for key, instrument in self._instruments.items():
            columns[instrument.pv.name] = record.measured[key]
            columns[instrument.truth.name] = record.true[key]
        for key, loop in self._loops.items():
            columns[loop.sp.name] = record.measured[key]
            loop.move(getattr(self.plant, key))
        self._show(record)
        for point in (self._lab_value, self._lab_time, self._lab_id):
            point.time = record.labs[-1].reported_at
        as_served = {
            node_id(name): column.astype(np.float32).astype(np.float64)
            for name, column in columns.items()
        }
        return Past(record.times, as_served, record.labs)
