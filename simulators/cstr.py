"""The van de Vusse reactor with Klatt and Engell's constants.

The state is cA and cB (mol/L), the reactor's temperature T and the jacket's TK (°C).
"""

import math

import numpy as np

from .numerics import Array, integrate, require_within

FLOW_LIMITS = (3.0, 35.0)  # F, feed over volume, 1/h
DUTY_LIMITS = (-9000.0, 0.0)  # QK, kJ/h
FEED_TEMPERATURE_LIMITS = (80.0, 120.0)  # T0, °C
FEED_CONCENTRATION_LIMITS = (0.0, 7.0)  # cA0, mol/L
FLOW = 14.19
DUTY = -1113.5
FEED_TEMPERATURE = 104.9
FEED_CONCENTRATION = 5.1
STEADY_STATE = (2.139998, 1.090304, 114.194190, 112.909699)
PERIOD = 20.0  # s

_HEAT_CAPACITY = 0.9342 * 3.01  # kJ/(L K)
_WALL = 4032 * 0.215  # kJ/(h K)
_VOLUME = 10.01  # L
_JACKET_CAPACITY = 5 * 2.0  # kJ/K
_LONGEST_STEP = 5 / 3600  # h; a small part of the fastest time constant at the hottest corner


def rates(
    state: Array,
    flow: float,
    duty: float,
    feed_temperature: float = FEED_TEMPERATURE,
    feed_concentration: float = FEED_CONCENTRATION,
) -> Array:
    """The state's rate of change, per hour."""
    reactant, product, temperature, jacket = state.tolist()
    kelvin = temperature + 273.15
    main_constant = 1.287e12 * math.exp(-9758.3 / kelvin)
    making = main_constant * reactant
    decaying = main_constant * product
    dimerising = 9.043e9 * math.exp(-8560 / kelvin) * reactant * reactant
    released = -(4.2 * making - 11 * decaying - 41.85 * dimerising)
    to_jacket = _WALL * (temperature - jacket)
    return np.array(
        [
            flow * (feed_concentration - reactant) - making - dimerising,
            -flow * product + making - decaying,
            flow * (feed_temperature - temperature)
            + (released - to_jacket / _VOLUME) / _HEAT_CAPACITY,
            (duty + to_jacket) / _JACKET_CAPACITY,
        ]
    )


class Cstr:
    """The reactor at its usual steady state. Set the inputs as attributes, then `step`."""

    def __init__(self, seed: int = 0, noise: float = 0.1) -> None:
        self.state: Array = np.array(STEADY_STATE)
        self.flow = FLOW
        self.duty = DUTY
        self.feed_temperature = FEED_TEMPERATURE
        self.feed_concentration = FEED_CONCENTRATION
        self.noise = noise
        self._random = np.random.default_rng([seed, 2])

    @property
    def temperature(self) -> float:
        """The true temperature of the reactor."""
        return float(self.state[2])

    def step(self, seconds: float = PERIOD) -> None:
        """Go on with the present inputs."""
        require_within("flow", self.flow, FLOW_LIMITS)
        require_within("duty", self.duty, DUTY_LIMITS)
        require_within("feed_temperature", self.feed_temperature, FEED_TEMPERATURE_LIMITS)
        require_within("feed_concentration", self.feed_concentration, FEED_CONCENTRATION_LIMITS)
        inputs = (self.flow, self.duty, self.feed_temperature, self.feed_concentration)
        self.state = integrate(
            lambda state: rates(state, *inputs), self.state, seconds / 3600, _LONGEST_STEP
        )

    def measure(self) -> float:
        """The reactor's temperature with fresh noise. Nothing else is measured."""
        return self.temperature + self.noise * self._random.standard_normal()

    def run(self, flows: Array, duties: Array) -> tuple[Array, Array]:
        """States (n, 4) and measured temperatures (n,). A row's inputs act on the next row."""
        states = np.empty((len(flows), 4))
        for row, inputs in enumerate(zip(flows.tolist(), duties.tolist(), strict=True)):
            states[row] = self.state
            self.flow, self.duty = inputs
            self.step()
        return states, states[:, 2] + self.noise * self._random.standard_normal(len(states))
