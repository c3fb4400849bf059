"""Models and simulations that the observers' tests share."""

import math

import numpy as np
from scipy.integrate import solve_ivp

from sidecut.plugins.observers.model import Input, Learned, Model, Parameter, State

REACTOR = {
    "model": "sidecut.plugins.observers.reactor:VanDeVusse",
    "inputs": ["F", "QK"],
    "measured": ["T"],
}
SERIES = {
    "model": {
        "states": ["a", "b"],
        "time_unit": "min",
        "A": [[-0.3, 0], [0.2, -0.15]],
        "B": [[0.1], [0]],
        "C": [[0, 1]],
    },
    "inputs": ["feed"],
    "measured": ["analyser"],
}


def named(kind):
    return f"{__name__}:{kind.__name__}"


def values(outputs, *names):
    return np.array([outputs[name].value for name in names or outputs])


def simulate(kind, start, inputs, dt):
    """True states at each scan, by SciPy; `dt` is in the model's unit of time."""
    model, names = kind(), list(start)

    def rates(_, x):
        vars(model).update(zip(names, x.tolist(), strict=True))
        return [model.rates()[name] for name in names]

    states = [list(start.values())]
    for row in inputs[:-1]:
        vars(model).update(row)
        states.append(
            solve_ivp(rates, (0, dt), states[-1], "LSODA", rtol=1e-8, atol=1e-12).y[:, -1]
        )
    return np.array(states)


class Series(Model):
    """The same as SERIES: A → B → C in a stirred tank."""

    time_unit = "min"
    a = State(0.0)
    b = State(0.0)
    feed = Input(1.0)
    k = Parameter(0.2)

    def rates(self):
        return {
            "a": 0.1 * (self.feed - self.a) - self.k * self.a,
            "b": self.k * self.a - 0.15 * self.b,
        }

    def measurements(self):
        return {"absorbance": 1 - math.exp(-self.b)}


class Oscillator(Model):
    """Van der Pol's."""

    time_unit = "s"
    position = State(0.5, spread=2)
    speed = State(0.0, spread=2)

    def rates(self):
        return {
            "position": self.speed,
            "speed": (1 - self.position**2) * self.speed - self.position,
        }


class Fermenter(Model):
    time_unit = "h"
    biomass = State(2.0, "g/L", spread=1, min=0)
    sugar = State(1.0, "g/L", spread=1, min=0)
    dilution = Input(0.2, min=0)
    feed = Parameter(5.0, spread=1)

    def rates(self):
        growth = 0.4 * self.sugar / (1 + self.sugar) * self.biomass
        return {
            "biomass": growth - self.dilution * self.biomass,
            "sugar": self.dilution * (self.feed - self.sugar) - 2 * growth,
        }


class Robertson(Model):
    """The classic stiff kinetics."""

    time_unit = "s"
    a = State(1.0, min=0)
    b = State(0.0, spread=1e-5, min=0)
    c = State(0.0, min=0)

    def rates(self):
        first, second, third = 0.04 * self.a, 1e4 * self.b * self.c, 3e7 * self.b**2
        return {"a": second - first, "b": first - second - third, "c": third}


class Tank(Model):
    time_unit = "min"
    level = State(1.0, "m", spread=1, min=0, max=3)
    inflow = Input(0.5)
    valve = Learned(0.5, of=["level"], spread=0.2)

    def rates(self):
        return {"level": self.inflow - self.valve * math.sqrt(self.level)}


class Runaway(Model):
    time_unit = "s"
    x = State(0.001, spread=100)

    def rates(self):
        return {"x": self.x * self.x * math.log(self.x + math.e)}


class Heater(Model):
    time_unit = "min"
    temperature = State(350.0)
    power = Input(0.0)
    efficiency = Parameter(0.9)
    area = Parameter(2.0)
    transfer = Parameter(0.05)
    ambient = Parameter(290.0)

    def rates(self):
        loss = self.area * self.transfer * (self.temperature - self.ambient)
        return {"temperature": self.efficiency * self.power - loss}
