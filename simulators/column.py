"""The methanol and water column of Farzi, Mehrabani-Zeinabad and Bozorgmehry, at 1 atm.

Eight equilibrium stages, counted from the bottom: reboiler, six trays, partial condenser. The
state is the liquid's methanol fraction on each. Molar overflow is constant.
"""

from collections.abc import Callable
from functools import cache

import numpy as np

from .numerics import Array, integrate, require_within

STAGES = 8
REFLUX_LIMITS = (0.5, 6.0)
FEED_FRACTION_LIMITS = (0.05, 0.6)
REFLUX = 3.0
FEED_FRACTION = 0.3
PERIOD = 15.0  # s

_FEED = 15.0  # kmol/min
_BOIL_UP = 18.0  # kmol/min
_FEED_STAGE = 3  # from 0
_HOLDUPS = np.array([30.0, 5, 5, 5, 5, 5, 5, 15])  # kmol
_LONGEST_STEP = 2.5 / 60  # min; trays of almost pure water have modes near 53 /min


def bubble_point(liquid: Array) -> tuple[Array, Array]:
    """The boiling temperature (°C) and the vapour's methanol fraction: van Laar and Antoine."""
    methanol_share = 0.8041 * liquid / (0.8041 * liquid + 0.5619 * (1 - liquid))
    methanol_activity = liquid * np.exp(0.8041 * (1 - methanol_share) ** 2)
    water_activity = (1 - liquid) * np.exp(0.5619 * methanol_share**2)
    kelvin = np.full_like(liquid, 355.0)
    for _ in range(6):  # Newton's method on log10 of the total pressure
        methanol = methanol_activity * 10 ** (10.20277 - 1580.08 / (kelvin - 33.65))
        water = water_activity * 10 ** (10.11564 - 1687.537 / (kelvin - 42.98))
        slope = (
            methanol * 1580.08 / (kelvin - 33.65) ** 2 + water * 1687.537 / (kelvin - 42.98) ** 2
        )
        total = methanol + water
        kelvin = kelvin - np.log10(total / 101325) * total / slope
    return kelvin - 273.15, methanol / total


@cache
def _equilibrium() -> tuple[Array, Array, Array]:
    """Liquid, temperature and vapour, so dense that interpolation is good to 1e-5 °C."""
    liquid = np.linspace(0, 1, 20001, dtype=np.float64)
    return liquid, *bubble_point(liquid)


def temperatures(state: Array) -> Array:
    """Stage temperatures in °C, for fractions of any shape. Fractions are clipped to 0..1."""
    liquid, temperature, _ = _equilibrium()
    return np.asarray(np.interp(state, liquid, temperature))


def balances(reflux: float, feed_fraction: float = FEED_FRACTION) -> Callable[[Array], Array]:
    """The function from states (..., 8) to their rates per minute, for fixed inputs."""
    liquid, _, vapour = _equilibrium()
    product = _BOIL_UP / (reflux + 1)
    down = np.full(STAGES, _BOIL_UP - product)
    down[: _FEED_STAGE + 1] += _FEED
    down[0] = _FEED - product
    up = np.full(STAGES, _BOIL_UP)
    up[-1] = product
    by_liquid = (np.diag(down[1:], -1) - np.diag(down)) / _HOLDUPS
    by_vapour = (np.diag(up[:-1], 1) - np.diag(up)) / _HOLDUPS
    fed = np.zeros(STAGES)
    fed[_FEED_STAGE] = _FEED * feed_fraction / _HOLDUPS[_FEED_STAGE]

    def of_state(state: Array) -> Array:
        change: Array = state.dot(by_liquid) + np.interp(state, liquid, vapour).dot(by_vapour)
        return change + fed

    return of_state


def rates(state: Array, reflux: float, feed_fraction: float = FEED_FRACTION) -> Array:
    """The rate of change of states (..., 8), per minute."""
    return balances(reflux, feed_fraction)(state)


def advance(
    state: Array, reflux: float, feed_fraction: float = FEED_FRACTION, seconds: float = PERIOD
) -> Array:
    """States (..., 8) after `seconds` with the inputs held."""
    return integrate(balances(reflux, feed_fraction), state, seconds / 60, _LONGEST_STEP)


def steady_state(reflux: float = REFLUX, feed_fraction: float = FEED_FRACTION) -> Array:
    """Where the column settles, by bisection on the bottom product and stepping up the stages."""
    liquid, _, vapour = _equilibrium()
    product = _BOIL_UP / (reflux + 1)
    bottoms = _FEED - product
    state = np.zeros(STAGES)
    low, high = 0.0, feed_fraction
    for _ in range(60):
        state[0] = (low + high) / 2
        for stage in range(1, STAGES):
            leaving = bottoms * state[0] + _BOIL_UP * np.interp(state[stage - 1], liquid, vapour)
            if stage <= _FEED_STAGE:
                state[stage] = leaving / (_BOIL_UP + bottoms)
            else:
                state[stage] = (leaving - _FEED * feed_fraction) / (_BOIL_UP - product)
        drawn = bottoms * state[0] + product * np.interp(state[-1], liquid, vapour)
        low, high = (low, state[0]) if drawn > _FEED * feed_fraction else (state[0], high)
    return state


class Column:
    """The column, settled at its first inputs. Set the inputs as attributes, then `step`."""

    def __init__(
        self,
        seed: int = 0,
        reflux: float = REFLUX,
        feed_fraction: float = FEED_FRACTION,
        noise: float = 1.0,
    ) -> None:
        self.reflux = reflux
        self.feed_fraction = feed_fraction
        self.noise = noise
        self._check_inputs()
        self.state = steady_state(reflux, feed_fraction)
        self._random = np.random.default_rng([seed, 3])

    def _check_inputs(self) -> None:
        require_within("reflux", self.reflux, REFLUX_LIMITS)
        require_within("feed_fraction", self.feed_fraction, FEED_FRACTION_LIMITS)

    def step(self, seconds: float = PERIOD) -> None:
        """Go on with the present inputs."""
        self._check_inputs()
        self.state = advance(self.state, self.reflux, self.feed_fraction, seconds)

    def truth(self) -> Array:
        """The eight true temperatures."""
        return temperatures(self.state)

    def measure(self) -> Array:
        """`truth` with fresh noise."""
        return self.truth() + self.noise * self._random.standard_normal(STAGES)

    def run(self, refluxes: Array, feed_fractions: Array | None = None) -> tuple[Array, Array]:
        """True and measured temperatures, (n, 8) each. A row's inputs act on the next row."""
        if feed_fractions is None:
            feed_fractions = np.full(len(refluxes), self.feed_fraction)
        states = np.empty((len(refluxes), STAGES))
        for row, inputs in enumerate(zip(refluxes.tolist(), feed_fractions.tolist(), strict=True)):
            states[row] = self.state
            self.reflux, self.feed_fraction = inputs
            self.step()
        true = temperatures(states)
        return true, true + self.noise * self._random.standard_normal(true.shape)
