"""The network that says how a process moves from one row to the next, and its derivatives."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ...common.arrays import Array
from ..recurrent.network import Weights


@dataclass(frozen=True)
class Dynamics:
    """state(k) = state(k − 1) + f + g u(k), for the inputs u.

    The state holds the true values of the tags, then `hidden` states that stand for the parts of
    the process without a sensor, then the unmeasured `disturbances`, which the network does not
    move. f has tanh layers with a linear path beside them, and sees the state and the inputs of
    this row and the `delays` before it. g is linear in the state.
    """

    tags: int
    hidden: int
    disturbances: int
    inputs: int
    delays: int
    layers: int
    neurons: int

    @classmethod
    def of(cls, tags: int, inputs: int, delays: int, layers: int, neurons: int) -> "Dynamics":
        """With up to three hidden states: in place of older estimates, and where tags are few."""
        return cls(tags, min(max(delays - 1, 4 - tags, 1), 3), 2, inputs, delays, layers, neurons)

    @property
    def moved(self) -> int:
        """How many states the network moves."""
        return self.tags + self.hidden

    @property
    def size(self) -> int:
        """The number of states."""
        return self.moved + self.disturbances

    def first_weights(self, random: np.random.Generator) -> Weights:
        """Slow lags, faintly tied to the disturbances so that training can take hold of those."""
        tags, moved, size, neurons = self.tags, self.moved, self.size, self.neurons
        place, fed = size + self.inputs, size + self.inputs * (self.delays + 1) + 1
        first = np.zeros((neurons, fed))
        first[:, :place] = random.normal(0, 0.9 / np.sqrt(place + 1), (neurons, place))
        first[:, tags:size] *= 0.5
        first[:, -1] = random.normal(0, 0.7, neurons)
        weights = {"layer0": first}
        for layer in range(1, self.layers):
            # Near the identity, so that a deep network starts as a shallow one.
            shape = (neurons, neurons + 1)
            weights[f"layer{layer}"] = np.eye(*shape) + random.normal(0, 0.05, shape)
        out = np.zeros((moved, fed + neurons + size * self.inputs))
        out[:tags, :tags] = -0.1 * np.eye(tags)
        out[:tags, moved:size] = 0.02 * np.cos(
            np.pi * np.outer((np.arange(tags) + 0.5) / tags, np.arange(self.disturbances))
        )
        for state in range(tags, moved):
            rate = 0.15 / (1 + 2 * (state - tags))
            out[state, :tags] = rate * random.normal(0, 0.2, tags)
            out[state, moved:place] = rate * random.normal(0, 0.7, place - moved)
            out[state, state] = -rate
        return {**weights, "out": out}

    def rescaled(self, weights: Weights, centre: Array, factor: Array) -> Weights:
        """The same process for states that are (state − centre) / factor."""
        first, out, size = weights["layer0"].copy(), weights["out"].copy(), self.size
        fed = first.shape[1]
        products = out[:, fed + self.neurons :].reshape(self.moved, size, self.inputs)
        present = centre @ products
        # u(k) is fed as u(k − 1) and the change since then.
        out[:, size : size + 2 * self.inputs] += np.tile(present, 2)
        out[:, fed + self.neurons :] = (products * factor[:, None]).reshape(self.moved, -1)
        for matrix in (first, out):
            matrix[:, fed - 1] += matrix[:, :size] @ centre
            matrix[:, :size] *= factor
        return {**weights, "layer0": first, "out": out / factor[: self.moved, None]}


class Linearisation:
    """The network on many rows at once: `states` (rows, size) and `inputs` (rows, lags, inputs).

    Lag 0 is the row that is stepped to.
    """

    def __init__(self, dynamics: Dynamics, weights: Weights, states: Array, inputs: Array) -> None:
        self._dynamics, self._present = dynamics, inputs[:, 0]
        self._layers = [weights[f"layer{layer}"] for layer in range(dynamics.layers)]
        self._out = weights["out"]
        rows, one = len(states), np.ones((len(states), 1))
        # Changes rather than levels, since an input's lags are nearly equal.
        changes = (inputs[:, :-1] - inputs[:, 1:]).reshape(rows, -1)
        self._fed = [np.hstack([states, inputs[:, 1], changes, one])]
        self._slopes = []
        for layer in self._layers:
            hidden = np.tanh(self._fed[-1] @ layer.T)
            self._slopes.append(1 - hidden * hidden)
            self._fed.append(np.hstack([hidden, one]))
        products = (states[:, :, None] * self._present[:, None]).reshape(rows, -1)
        self._fed[-1] = np.hstack([self._fed[0], hidden, products])
        first = self._fed[0].shape[1]
        self._by_hidden = self._out[:, first : first + dynamics.neurons]
        self._by_products = self._out[:, first + dynamics.neurons :].reshape(
            dynamics.moved, dynamics.size, dynamics.inputs
        )
        self.change = np.zeros_like(states)
        """The next states less these."""
        self.change[:, : dynamics.moved] = self._fed[-1] @ self._out.T

    @cached_property
    def _by_sums(self) -> list[Array]:
        """For each layer, the derivative of the change by its sums: (rows, moved, neurons)."""
        found = [self._by_hidden * self._slopes[-1][:, None]]
        for layer, slope in zip(self._layers[:0:-1], self._slopes[-2::-1], strict=True):
            found.append(found[-1] @ layer[:, :-1] * slope[:, None])
        return found[::-1]

    @cached_property
    def transition(self) -> Array:
        """The derivative of the next states by these: (rows, size, size)."""
        moved, size, rows = self._dynamics.moved, self._dynamics.size, len(self.change)
        through = self._by_sums[0].reshape(rows * moved, -1) @ self._layers[0][:, :size]
        by_g = self._present @ self._by_products.reshape(moved * size, -1).T
        matrix = np.tile(np.eye(size), (rows, 1, 1))
        matrix[:, :moved] += self._out[:, :size] + (through.reshape(rows, -1) + by_g).reshape(
            rows, moved, size
        )
        return matrix

    def by_weights(self, rows: slice, mix: Array) -> Array:
        """The derivative of mix · change by the flattened weights, for `mix` (rows, any, size)."""
        mix = mix[:, :, : self._dynamics.moved]
        lefts = [*(mix @ by_sums[rows] for by_sums in self._by_sums), mix]
        parts = [
            np.einsum("kia,kb->kiab", left, fed[rows]).reshape(*mix.shape[:2], -1)
            for left, fed in zip(lefts, self._fed, strict=True)
        ]
        return np.concatenate(parts, axis=2)

    def forward(self, nudge: Weights) -> Array:
        """What a small `nudge` of the weights does to the change."""
        *layers, out = nudge.values()
        effect = np.zeros_like(self.change)
        effect[:, : len(out)] = self._fed[-1] @ out.T + sum(
            np.einsum("kia,ka->ki", by_sums, fed @ layer.T)
            for by_sums, fed, layer in zip(self._by_sums, self._fed, layers, strict=False)
        )
        return effect

    def back(self, by_change: Array) -> tuple[Array, Array]:
        """The derivatives of the sum of by_change · change: by the weights, and by the states."""
        by_change, size = by_change[:, : self._dynamics.moved], self._dynamics.size
        parts, by_fed = [by_change.T @ self._fed[-1]], by_change @ self._by_hidden
        for index in reversed(range(len(self._layers))):
            by_sums = by_fed[:, : self._dynamics.neurons] * self._slopes[index]
            parts.append(by_sums.T @ self._fed[index])
            by_fed = by_sums @ self._layers[index]
        by_g = np.tensordot(by_change, self._by_products, 1)
        by_states = by_fed[:, :size] + by_change @ self._out[:, :size]
        by_states += np.einsum("ksi,ki->ks", by_g, self._present)
        return np.concatenate([part.ravel() for part in parts[::-1]]), by_states
