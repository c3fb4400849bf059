"""A vacuum unit whose residue is bitumen. The model is ours and was fitted to no real plant.

The cut point is the atmospheric equivalent of the flash zone's temperature at the hydrocarbons'
partial pressure. Penetration halves for each 18 to 22 °C of cut point, depending on the crude,
and follows it with a dead time and a lag. The model moves in steps of one minute.
"""

import math
from dataclasses import dataclass

import numpy as np

from .laboratory import Laboratory, Sample
from .numerics import Array, lagged, require_within

PERIOD = 60.0  # s
DAY = 1440  # steps
HEATER_LIMITS = (360.0, 400.0)  # °C
FEED_LIMITS = (150.0, 250.0)  # t/h
STEAM_LIMITS = (1.0, 5.0)  # t/h
CRUDE_LIMITS = (-10.0, 10.0)  # °C of cut point; a positive crude gives a softer residue
FOULING_LIMITS = (0.0, 1.0)
PRESSURE_UPSET_LIMITS = (-10.0, 30.0)  # mmHg
HEATER, FEED, STEAM = 379.0, 200.0, 3.0  # these give penetration 85 with an average crude
USUAL_CRUDES = (-4.5, 4.5)
DEAD_TIME = 20  # min
LAG = 35.0  # min

NOISE = {
    "heater_outlet": 0.3,
    "flash_temperature": 0.5,
    "flash_pressure": 0.3,
    "feed_rate": 1.0,
    "stripping_steam": 0.03,
}
"""The instruments and the standard deviations of their noise."""

_FOULING_RATE = 1 / (600 * DAY)
# Standard deviation and time constant (min) of what each loop fails to hold, and of the ejectors.
_WANDER = {"heater": (0.4, 30), "feed": (3.0, 360), "steam": (0.05, 120), "ejectors": (1.1, 600)}


def cut_point(temperature: Array | float, pressure: Array | float) -> Array:
    """Maxwell and Bonnell's atmospheric equivalent temperature: °C, and mmHg from 2 to 760."""
    decades = np.log10(pressure)
    factor = (5.994296 - 0.972546 * decades) / (2663.129 - 95.76 * decades)
    kelvin = 748.1 * factor / (1 / (temperature + 273.15) + 0.3861 * factor - 0.00051606)
    return np.asarray(kelvin - 273.15)


def flash_zone(
    heater_outlet: Array | float,
    feed: Array | float,
    steam: Array | float,
    fouling: Array | float = 0.2,
    extra_pressure: Array | float = 0.0,
) -> tuple[Array, Array, Array]:
    """The flash zone's temperature (°C), pressure (mmHg) and cut point (°C)."""
    load, stripping = feed / FEED, steam / STEAM
    drop = 14 + 0.05 * (heater_outlet - HEATER) + 3 * (load - 1) + (stripping - 1) + 4 * fouling
    temperature = heater_outlet - drop
    pressure = 19 + 9 * load**2 + 1.5 * stripping + 2.5 * fouling + extra_pressure
    # Half the feed vaporises at 400 kg/kmol; the steam dilutes it.
    hydrocarbons = 0.5 * feed / 400
    partial = pressure * hydrocarbons / (hydrocarbons + steam / 18)
    return np.asarray(temperature), np.asarray(pressure), cut_point(temperature, partial)


CUT_POINT_AT_85 = float(flash_zone(HEATER, FEED, STEAM)[2])


def settled_penetration(cut: Array | float, crude: Array | float = 0.0) -> Array:
    """The penetration (0.1 mm) that a cut point settles at."""
    halving = 20 + 0.2 * crude
    return np.asarray(85 * 2 ** ((CUT_POINT_AT_85 + crude - cut) / halving))


@dataclass(frozen=True)
class Record:
    """A stretch of operation. A row's setpoints are those that led up to it."""

    times: Array
    measured: dict[str, Array]
    """The instruments of `NOISE`, and `heater_sp`, `feed_sp` and `steam_sp`."""
    true: dict[str, Array]
    """The instruments without noise, `penetration`, `cut_point`, `crude` and `fouling`."""
    labs: list[Sample]
    """The results reported during the stretch, in that order."""


class VacuumUnit:
    """The unit and its laboratory. Set the setpoints as attributes, then `step`."""

    def __init__(self, seed: int = 0, time: float = 0.0) -> None:
        self.time = time
        self.heater_sp, self.feed_sp, self.steam_sp = HEATER, FEED, STEAM
        self.crude = 0.0
        """The crude being charged. It takes about an hour to displace the one before."""
        self.crude_switches = True
        """Whether the crude changes by itself, every two to six days."""
        self.fouling = 0.05
        self.pressure_upset = 0.0
        self.penetration = 85.0
        """The true value."""
        self.laboratory = Laboratory(seed)
        self.next_sample_at = time + self.laboratory.wait()
        self.next_report_delay: float | None = None
        """Seconds from the next sample to its result, in place of the usual 1 to 3 h."""
        self._noise = np.random.default_rng([seed, 5])
        self._crudes = np.random.default_rng([seed, 6])
        self._until_switch = self._crude_run()
        self._lags = {"heater": HEATER, "feed": FEED, "steam": STEAM, "crude": 0.0}
        self._wander = dict.fromkeys(_WANDER, 0.0)
        self._in_transit: Array = np.full(DEAD_TIME, self.penetration)
        self._at_the_lab: list[Sample] = []

    def switch_crude(self, crude: float | None = None) -> None:
        """Charge another crude: the given one, or one drawn at random."""
        if crude is None:
            crude = self._crudes.uniform(*USUAL_CRUDES)
        require_within("crude", crude, CRUDE_LIMITS)
        self.crude = crude
        self._until_switch = self._crude_run()

    def _crude_run(self) -> int:
        return int(self._crudes.integers(2 * DAY, 6 * DAY))

    def plan_crudes(self, minutes: int) -> Array:
        """Use up the next `minutes` of the crude schedule, and return the crude for each."""
        crudes = np.full(minutes, float(self.crude))
        if self.crude_switches:
            done = 0
            while self._until_switch < minutes - done:
                done += self._until_switch
                self.switch_crude()
                crudes[done:] = self.crude
            self._until_switch -= minutes - done
        return crudes

    def step(self, minutes: int = 1) -> Record:
        """Go on with the present setpoints. The record has a row for the end of each minute."""
        if minutes < 1:
            raise ValueError(f"cannot step by {minutes} minutes: the least is 1")
        require_within("heater_sp", self.heater_sp, HEATER_LIMITS)
        require_within("feed_sp", self.feed_sp, FEED_LIMITS)
        require_within("steam_sp", self.steam_sp, STEAM_LIMITS)
        require_within("crude", self.crude, CRUDE_LIMITS)
        require_within("fouling", self.fouling, FOULING_LIMITS)
        require_within("pressure_upset", self.pressure_upset, PRESSURE_UPSET_LIMITS)
        setpoints = np.full((minutes, 3), [self.heater_sp, self.feed_sp, self.steam_sp], float)
        record = self.follow(setpoints, self.plan_crudes(minutes))
        while self.next_sample_at <= self.time:
            row = int(np.searchsorted(record.times, self.next_sample_at))
            true_value, now = float(record.true["penetration"][row]), float(record.times[row])
            self._at_the_lab.append(self.laboratory.test(true_value, now, self.next_report_delay))
            self._at_the_lab.sort(key=lambda sample: sample.reported_at)
            self.next_sample_at, self.next_report_delay = now + self.laboratory.wait(), None
        while self._at_the_lab and self._at_the_lab[0].reported_at <= self.time:
            record.labs.append(self._at_the_lab.pop(0))
        return record

    def follow(self, setpoints: Array, crudes: Array) -> Record:
        """Run through rows of heater, feed and steam setpoints (n, 3). No samples are taken."""
        minutes = np.arange(1.0, len(setpoints) + 1)
        times = self.time + PERIOD * minutes
        draws = self._noise.standard_normal((len(times), len(_WANDER) + len(NOISE))).T
        wander = {name: self._wandered(name, draws[row]) for row, name in enumerate(_WANDER)}
        heater = self._lagged("heater", setpoints[:, 0], 4) + wander["heater"]
        feed = self._lagged("feed", setpoints[:, 1], 5) + wander["feed"]
        steam = self._lagged("steam", setpoints[:, 2], 2) + wander["steam"]
        crude = self._lagged("crude", crudes, 30)
        fouling = np.minimum(self.fouling + _FOULING_RATE * minutes, FOULING_LIMITS[1])
        # The ejectors' cooling water is warmest in the afternoon.
        daily = 0.7 * np.cos(2 * math.pi * (times / 86400 - 15 / 24))
        extra_pressure = wander["ejectors"] + daily + self.pressure_upset
        temperature, pressure, cut = flash_zone(heater, feed, steam, fouling, extra_pressure)
        in_transit = np.concatenate([self._in_transit, settled_penetration(cut, crude)])
        penetration = lagged(in_transit[:-DEAD_TIME], self.penetration, LAG)

        self._in_transit = in_transit[-DEAD_TIME:].copy()
        self.time, self.fouling = float(times[-1]), float(fouling[-1])
        self.penetration = float(penetration[-1])
        self.heater_sp, self.feed_sp, self.steam_sp = setpoints[-1].tolist()

        true = dict(zip(NOISE, (heater, temperature, pressure, feed, steam), strict=True))
        measured = {
            name: true[name] + NOISE[name] * draw
            for name, draw in zip(NOISE, draws[len(_WANDER) :], strict=True)
        }
        measured |= zip(("heater_sp", "feed_sp", "steam_sp"), setpoints.T, strict=True)
        true |= {"penetration": penetration, "cut_point": cut, "crude": crude, "fouling": fouling}
        return Record(times, measured, true, [])

    def _lagged(self, name: str, inputs: Array, time_constant: float) -> Array:
        outputs = lagged(inputs, self._lags[name], time_constant)
        self._lags[name] = float(outputs[-1])
        return outputs

    def _wandered(self, name: str, draws: Array) -> Array:
        deviation, time_constant = _WANDER[name]
        pushes = deviation * math.sqrt(2 * time_constant) * draws
        outputs = lagged(pushes, self._wander[name], time_constant)
        self._wander[name] = float(outputs[-1])
        return outputs
