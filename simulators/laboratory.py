"""The laboratory that tests the vacuum residue's penetration."""

import math
from dataclasses import dataclass

import numpy as np

NOISE = 0.04  # relative standard deviation
_RESULTS_PER_BLUNDER = (60, 140)
_MISSED_SAMPLES = 0.02


@dataclass(frozen=True)
class Sample:
    """One lab result. `true_value` and `blunder` are for scoring only."""

    id: int
    value: float
    sampled_at: float
    reported_at: float
    true_value: float
    blunder: bool


class Laboratory:
    """Takes a sample every 3 to 6 h and reports it 1 to 3 h later."""

    def __init__(self, seed: int) -> None:
        self._random = np.random.default_rng([seed, 4])
        self._count = 0
        self._next_blunder = int(self._random.integers(1, _RESULTS_PER_BLUNDER[1]))

    def wait(self) -> float:
        """Seconds from one routine sample to the next. Now and then one is missed."""
        rounds = 2 if self._random.random() < _MISSED_SAMPLES else 1
        return 60.0 * float(self._random.integers(180, 361, rounds).sum())

    def spoil_next(self) -> None:
        """Make the next sample's result a blunder."""
        self._next_blunder = self._count + 1

    def test(self, true_value: float, sampled_at: float, delay: float | None = None) -> Sample:
        """The result for a sample, reported `delay` seconds later if that is given."""
        random = self._random
        self._count += 1
        error = NOISE * random.standard_normal()
        blunder = self._count == self._next_blunder
        if blunder:
            error += random.choice([-1, 1]) * random.uniform(0.35, 0.55)
            self._next_blunder += int(random.integers(*_RESULTS_PER_BLUNDER))
        if delay is None:
            delay = 60.0 * int(random.integers(60, 180))
        value = float(round(true_value * math.exp(error)))  # reported in whole units of 0.1 mm
        return Sample(self._count, value, sampled_at, sampled_at + delay, true_value, blunder)
