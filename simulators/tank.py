"""The draining tank of Karjala, Himmelblau and Miikkulainen. No dimensions; time in samples."""

import math

import numpy as np

from .numerics import Array, integrate, require_within

INFLOW_LIMITS = (0.0, 2.0)
USUAL_INFLOWS = (0.3, 1.0)
HOLD = 50  # samples between changes of the inflow


def rate(level: float, inflow: float) -> float:
    """h' = 0.05 (qi − √h), for level h and inflow qi."""
    return 0.05 * (inflow - math.sqrt(max(level, 0.0)))


class Tank:
    """A tank whose inflow, level and outflow are all measured with noise. It starts settled."""

    def __init__(self, seed: int = 0, inflow: float = 0.65, noise: float = 0.05) -> None:
        self.inflow = inflow
        self.level = inflow**2
        self.noise = noise
        self._random = np.random.default_rng([seed, 1])

    def step(self, samples: float = 1.0) -> None:
        """Go on with the present `inflow`."""
        require_within("inflow", self.inflow, INFLOW_LIMITS)
        level = integrate(lambda level: rate(level, self.inflow), self.level, samples, 0.5)
        self.level = max(level, 0.0)

    def truth(self) -> Array:
        """Inflow, level and outflow."""
        return np.array([self.inflow, self.level, math.sqrt(self.level)])

    def measure(self) -> Array:
        """`truth` with fresh noise."""
        return self.truth() + self.noise * self._random.standard_normal(3)

    def run(self, inflows: Array) -> tuple[Array, Array]:
        """True and measured rows, (n, 3) each. A row's inflow acts on the next row's level."""
        true = np.empty((len(inflows), 3))
        for row, inflow in enumerate(inflows.tolist()):
            self.inflow = inflow
            true[row] = self.truth()
            self.step()
        return true, true + self.noise * self._random.standard_normal(true.shape)


def random_inflows(random: np.random.Generator, count: int, *, ramps: bool = False) -> Array:
    """An inflow that takes a new uniform level every 50 samples, by steps or by ramps."""
    levels = random.uniform(*USUAL_INFLOWS, count // HOLD + 2)
    if ramps:
        return np.asarray(np.interp(np.arange(count), HOLD * np.arange(len(levels)), levels))
    return np.repeat(levels, HOLD)[:count]
