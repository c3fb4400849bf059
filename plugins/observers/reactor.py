"""An example of a process model: the reactor of the demo."""

from math import exp

from sidecut.plugins.observers.model import Input, Model, Parameter, State


class VanDeVusse(Model):
    """A jacketed stirred tank with A → B → C and 2A → D, with Klatt and Engell's constants."""

    time_unit = "h"

    cA = State(2.14, "mol/L", spread=0.5, min=0)
    cB = State(1.09, "mol/L", spread=0.2, min=0)
    T = State(114.2, "°C", spread=10)
    TK = State(112.9, "°C", spread=10)

    F = Input(14.19, "1/h", spread=5)  # feed over volume
    QK = Input(-1113.5, "kJ/h", spread=1000)  # jacket duty

    T0 = Parameter(104.9, "°C", spread=10)  # feed temperature
    cA0 = Parameter(5.1, "mol/L", min=0)  # A in the feed
    activity = Parameter(1.0, min=0)  # multiplies all three reaction rates

    def rates(self) -> dict[str, float]:
        kelvin = self.T + 273.15
        k1 = self.activity * 1.287e12 * exp(-9758.3 / kelvin)
        k3 = self.activity * 9.043e9 * exp(-8560 / kelvin)
        a_to_b, b_to_c, a_to_d = k1 * self.cA, k1 * self.cB, k3 * self.cA * self.cA
        released = -4.2 * a_to_b + 11 * b_to_c + 41.85 * a_to_d  # kJ/(L h)
        from_jacket = 4032 * 0.215 * (self.TK - self.T)  # kJ/h
        return {
            "cA": self.F * (self.cA0 - self.cA) - a_to_b - a_to_d,
            "cB": -self.F * self.cB + a_to_b - b_to_c,
            "T": self.F * (self.T0 - self.T) + (released + from_jacket / 10.01) / (0.9342 * 3.01),
            "TK": (self.QK - from_jacket) / (5 * 2.0),
        }
