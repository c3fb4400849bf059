"""What the networks share: a run over many sequences at once, and its gradient through time.

Networks work in scaled units, in which a tag's typical prediction error is 1. Arrays of one step
are (features, sequences), and those of a run (steps, features, sequences). Training runs in
single precision.
"""

from abc import ABC, abstractmethod
from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple, TypeAlias

import numpy as np

from ...common.arrays import Array

Weights: TypeAlias = dict[str, Array]
GradientTerms: TypeAlias = dict[str, list[tuple[Array, Array]]]
"""For each weight matrix and step: the derivative by its product, and what it multiplied."""
PredictBack: TypeAlias = Callable[[Array, GradientTerms], Array]
AdvanceBack: TypeAlias = Callable[[Array, GradientTerms], tuple[Array, Array, Array]]


class Measurement(NamedTuple):
    """One step's readings. `innovation` is measured − predicted, or a guess where `seen` is 0."""

    predicted: Array
    innovation: Array
    seen: Array
    inputs: Array


class OneStepPredictor(ABC):
    """Predicts the next measurements, and takes them in when they come.

    `reach` is, for each tag, the largest distance from its centre in the training data. The
    first rows of a corrected state are NetDDR's estimates.
    """

    is_kalman = False
    """Whether it weighs the sensors by itself, and so needs no gain and no stand-in from us."""

    def __init__(self, reach: Array) -> None:
        self.tags = len(reach)
        self.reach = np.asarray(reach, np.float32)[:, None]
        self.bound = 1.5 * self.reach + 10
        """Predictions are held inside this, so that the state cannot run away."""

    @abstractmethod
    def rest(self, weights: Weights, level: Array, inputs: Array) -> Array:
        """The state of a process that stands at `level`."""

    @abstractmethod
    def time_update(self, weights: Weights, state: Array, inputs: Array) -> tuple[Array, Array]:
        """This step's measurements before they are seen, and the state for `measurement_update`."""

    @abstractmethod
    def measurement_update(self, weights: Weights, state: Array, row: Measurement) -> Array:
        """The next state."""

    def limit(self, predicted: Array) -> Array:
        """The prediction, held inside the bound."""
        return predicted.clip(-self.bound, self.bound)


class Network(OneStepPredictor):
    """A predictor that is trained through time.

    Each half of a step also returns a function that carries derivatives back through it.
    """

    @abstractmethod
    def first_weights(self, gains: Array, random: np.random.Generator) -> Weights:
        """Where training starts; `gains` are those of each tag's best exponential filter."""

    @abstractmethod
    def predict(self, weights: Weights, state: Array, inputs: Array) -> tuple[Array, PredictBack]:
        """This step's measurements, before they are seen."""

    @abstractmethod
    def advance(
        self, weights: Weights, state: Array, predicted: Array, innovation: Array, inputs: Array
    ) -> tuple[Array, AdvanceBack]:
        """The next state. `innovation` is measured − predicted, and 0 if nothing was measured."""

    def time_update(self, weights: Weights, state: Array, inputs: Array) -> tuple[Array, Array]:
        return self.limit(self.predict(weights, state, inputs)[0]), state

    def measurement_update(self, weights: Weights, state: Array, row: Measurement) -> Array:
        return self.advance(weights, state, row.predicted, row.innovation, row.inputs)[0]


@dataclass(frozen=True)
class SequenceBatch:
    """Sequences of equal length, side by side."""

    measured: Array
    """0 where `seen` is 0."""
    seen: Array
    inputs: Array
    level: Array
    """Where each sequence starts, shape (tags, sequences)."""


def predictions(
    predictor: OneStepPredictor,
    weights: Weights,
    batch: SequenceBatch,
    stand_in: Array | None = None,
) -> Array:
    """What is predicted at each step of a batch.

    `stand_in` (tags, tags, sequences) gives an unseen tag's innovation as a mix of the others'.
    """
    found = np.empty_like(batch.measured)
    state = predictor.rest(weights, batch.level, batch.inputs[0])
    for step, (seen, inputs) in enumerate(zip(batch.seen, batch.inputs, strict=True)):
        found[step], state = predictor.time_update(weights, state, inputs)
        innovation = (batch.measured[step] - found[step]) * seen
        if stand_in is not None:
            innovation = fill_in(innovation, seen, stand_in)
        row = Measurement(found[step], innovation, seen, inputs)
        state = predictor.measurement_update(weights, state, row)
    return found


class ForwardPass:
    """A network's pass over a batch, kept for its gradient."""

    def __init__(self, network: Network, weights: Weights, batch: SequenceBatch) -> None:
        self._weights, self._batch = weights, batch
        self._tape: list[tuple[PredictBack, Array, AdvanceBack]] = []
        self.predicted = np.empty_like(batch.measured)
        self.fed_back = np.empty_like(batch.measured)
        """The first rows of the state after each step: NetDDR's estimates."""
        state = network.rest(weights, batch.level, batch.inputs[0])
        for step, inputs in enumerate(batch.inputs):
            free, predict_back = network.predict(weights, state, inputs)
            predicted = network.limit(free)
            innovation = (batch.measured[step] - predicted) * batch.seen[step]
            state, advance_back = network.advance(weights, state, predicted, innovation, inputs)
            self.predicted[step], self.fed_back[step] = predicted, state[: network.tags]
            self._tape.append((predict_back, free == predicted, advance_back))
        self._last_state = state

    def gradient(self, by_predicted: Array, by_fed_back: Array | None = None) -> Array:
        """From the derivatives by this run's results to those by the flattened weights."""
        terms = self._back_through_time(by_predicted, by_fed_back)
        sums = [sum(left @ right.T for left, right in terms[name]) for name in self._weights]
        return np.concatenate([np.ravel(matrix) for matrix in sums], dtype=np.float64)

    def gradient_of_each(self, by_predicted: Array, by_fed_back: Array | None = None) -> Array:
        """The same for each sequence, shape (sequences, weights)."""
        terms = self._back_through_time(by_predicted, by_fed_back)
        parts = []
        for name, matrix in self._weights.items():
            left, right = (np.array(side) for side in zip(*terms[name], strict=True))
            left, right = left.transpose(2, 1, 0).copy(), right.transpose(2, 0, 1).copy()
            parts.append((left @ right).reshape(len(left), matrix.size))
        return np.hstack(parts)

    def _back_through_time(self, by_predicted: Array, by_fed_back: Array | None) -> GradientTerms:
        terms: GradientTerms = defaultdict(list)
        by_state = np.zeros_like(self._last_state)
        for step in reversed(range(len(self._tape))):
            predict_back, inside, advance_back = self._tape[step]
            if by_fed_back is not None:
                by_state[: by_fed_back.shape[1]] += by_fed_back[step]
            by_state, by_prediction, by_innovation = advance_back(by_state, terms)
            total = by_predicted[step] + by_prediction - by_innovation * self._batch.seen[step]
            by_state += predict_back(total * inside, terms)
        return terms


def fill_in(innovation: Array, seen: Array, stand_in: Array) -> Array:
    """The innovations, with those of unseen tags guessed from the others."""
    filled: Array = innovation + (1 - seen) * np.einsum("ij...,j...->i...", stand_in, innovation)
    return filled


def flatten(weights: Weights) -> Array:
    """All weights as one vector."""
    return np.concatenate([matrix.ravel() for matrix in weights.values()])


def unflatten(vector: Array, like: Weights) -> Weights:
    """The inverse of `flatten`."""
    parts = np.split(vector, np.cumsum([matrix.size for matrix in like.values()])[:-1])
    return {name: part.reshape(like[name].shape) for name, part in zip(like, parts, strict=True)}
