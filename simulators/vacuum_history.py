"""Seven months of the vacuum unit under manual control.

About once between two lab samples the operators correct the heater towards the grade in
production, and they overshoot. Now and then they change feed, steam or grade. They allow for a
new crude only some hours after it arrives. For days at a time the residue goes to fuel oil and is
not sampled, which is how samples 3 to 6 h apart come to only 604.
"""

import math

import numpy as np
from numpy.typing import NDArray

from . import vacuum
from .numerics import Array
from .vacuum import DAY, PERIOD, Record, VacuumUnit

DAYS = 213
LAB_RESULTS = 604

_GAPS = 19
_GRADES = (60.0, 85.0, 60.0, 85.0, 115.0, 85.0)  # aims for 50/70, 70/100 and 100/150, in turn
_CORRECTION = (0.12, 0.30)  # change in the logarithm of penetration
_CRUDE_NOTICED_AFTER = 600  # min
_LAST_SAMPLE = 200  # min before the end, so that its result is in

Minutes = NDArray[np.int64]


def seven_months(seed: int = 0, end: float = 0.0, every: int = 1) -> tuple[VacuumUnit, Record]:
    """The unit as it stands at time `end`, ready to go on, and its past with 604 lab results.

    The record has a row `every` so many minutes, the last one at `end`. The unit is left at the
    usual feed and steam, making about grade 70/100.
    """
    if every < 1:
        raise ValueError(f"cannot keep a row every {every} minutes: the least is 1")
    minutes = DAYS * DAY
    random = np.random.default_rng([seed, 7])
    unit = VacuumUnit(seed, end - PERIOD * minutes)
    rounds = minutes - 1 - _LAST_SAMPLE - np.cumsum([0, *random.integers(180, 361, minutes // 180)])
    rounds = rounds[rounds >= DAY // 4][::-1]
    crudes = unit.plan_crudes(minutes)
    record = unit.follow(_operate(random, rounds, crudes), crudes)
    labs = [
        unit.laboratory.test(float(record.true["penetration"][row]), float(record.times[row]))
        for row in _sampled(random, rounds)
    ]
    unit.time = end
    unit.next_sample_at = max(labs[-1].sampled_at + unit.laboratory.wait(), end + PERIOD)
    rows = slice((minutes - 1) % every, None, every)
    measured = {name: column[rows] for name, column in record.measured.items()}
    true = {name: column[rows] for name, column in record.true.items()}
    return unit, Record(record.times[rows], measured, true, labs)


def _sampled(random: np.random.Generator, rounds: Minutes) -> Minutes:
    """The rounds on which a sample is taken: 20 campaigns, with the other rounds between them."""

    def shares(total: int, parts: int) -> Minutes:
        weights = random.uniform(0.6, 1.4, parts).cumsum()
        return np.asarray(np.diff(np.rint(total * weights / weights[-1]), prepend=0), np.int64)

    skipped = np.cumsum([0, *shares(len(rounds) - LAB_RESULTS, _GAPS)])
    chosen: Minutes = np.arange(LAB_RESULTS) + np.repeat(skipped, shares(LAB_RESULTS, _GAPS + 1))
    return rounds[chosen]


def _operate(random: np.random.Generator, rounds: Minutes, crudes: Array) -> Array:
    """Heater, feed and steam setpoints for each minute, (n, 3)."""
    feed, steam, level = vacuum.FEED, vacuum.STEAM, 0.0
    settings = [(vacuum.HEATER, feed, steam)]
    moves = rounds[:-1] + (np.diff(rounds) * random.uniform(0, 0.8, len(rounds) - 1)).astype(int)
    grade, grade_ends = int(random.integers(len(_GRADES))), 0
    for minute in moves.tolist():
        if minute >= grade_ends:
            grade, grade_ends = (grade + 1) % len(_GRADES), minute + random.integers(DAY, 3 * DAY)
        aim = math.log(_GRADES[grade] / 85)
        level += math.copysign(random.uniform(*_CORRECTION), aim - level)
        if random.random() < 0.25:
            feed = round(random.uniform(175, 225))
        if random.random() < 0.25:
            steam = round(random.uniform(2.3, 3.7), 1)
        if minute >= moves[-2]:
            feed, steam, level = vacuum.FEED, vacuum.STEAM, 0.0
        crude = float(crudes[max(minute - _CRUDE_NOTICED_AFTER, 0)])
        settings.append((_heater_for(level, feed, steam, crude), feed, steam))
    return np.repeat(settings, np.diff([0, *moves, len(crudes)]), axis=0)


def _heater_for(level: float, feed: float, steam: float, crude: float) -> float:
    """The operators' rule of thumb for a penetration of 85·exp(level)."""
    wanted = vacuum.CUT_POINT_AT_85 + crude - 20 * level / math.log(2)
    usual = float(vacuum.flash_zone(vacuum.HEATER, feed, steam)[2])
    low, high = vacuum.HEATER_LIMITS
    return min(max(round(vacuum.HEATER + (wanted - usual) / 1.05, 1), low), high)
