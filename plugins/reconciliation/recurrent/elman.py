"""Elman networks, from Karjala, Himmelblau and Miikkulainen, "Data Rectification using Recurrent
(Elman) Neural Networks".

The state is the prediction of the next measurements, above the context (the hidden layer's last
activations). The activation is the Gaussian exp(−v²).
"""

import numpy as np

from ...common.arrays import Array
from .network import AdvanceBack, GradientTerms, Network, PredictBack, Weights

# The square of the innovation that counts half as a step.
_STEP = 9.0


class _Elman(Network):
    def __init__(self, reach: Array, neurons: int) -> None:
        super().__init__(reach)
        self.neurons = neurons

    def rest(self, weights: Weights, level: Array, inputs: Array) -> Array:
        return np.concatenate([level, np.full((self.neurons, level.shape[1]), 0.5, level.dtype)])

    def predict(self, weights: Weights, state: Array, inputs: Array) -> tuple[Array, PredictBack]:
        def back(by_predicted: Array, terms: GradientTerms) -> Array:
            by_state = np.zeros_like(state)
            by_state[: self.tags] = by_predicted
            return by_state

        return state[: self.tags], back


class PaperElman(_Elman):
    """The paper's network: measurements and context in, Gaussian hidden and output layers."""

    def first_weights(self, gains: Array, random: np.random.Generator) -> Weights:
        hidden = random.normal(0, 0.2, (self.neurons, self.tags + self.neurons + 1))
        out = random.normal(0, 0.2, (self.tags, self.neurons + 1))
        # On the flank of the bell, where it has a slope to learn from.
        hidden[:, -1] = out[:, -1] = 0.8
        return {"hidden": hidden, "out": out}

    def advance(
        self, weights: Weights, state: Array, predicted: Array, innovation: Array, inputs: Array
    ) -> tuple[Array, AdvanceBack]:
        tags, one = self.tags, np.ones_like(state[:1])
        # The training data fill 0.17 to 0.83 of the output's range of 0 to 1.
        span = 3 * self.reach
        fed = np.concatenate([(predicted + innovation) / span, state[tags:] - 0.5, one])
        hidden_sum = weights["hidden"] @ fed
        hidden = np.exp(-hidden_sum * hidden_sum)
        features = np.concatenate([hidden - 0.5, one])
        out_sum = weights["out"] @ features
        out = np.exp(-out_sum * out_sum)

        def back(by_next: Array, terms: GradientTerms) -> tuple[Array, Array, Array]:
            by_out = by_next[:tags] * span * -2 * out_sum * out
            by_hidden = by_next[tags:] + weights["out"][:, :-1].T @ by_out
            by_sum = by_hidden * -2 * hidden_sum * hidden
            terms["out"].append((by_out, features))
            terms["hidden"].append((by_sum, fed))
            by_state = weights["hidden"][:, :-1].T @ by_sum
            by_measured = by_state[:tags] / span
            by_state[:tags] = 0
            return by_state, by_measured, by_measured

        return np.concatenate([(out - 0.5) * span, hidden]), back


class CorrectedElman(_Elman):
    """An Elman network that learns the change of its prediction, with a linear path beside it.

    It is fed its last prediction, the innovation, and the part of the innovation that is too large
    for noise, so that it can follow a step at once and still smooth heavily between steps.
    """

    def first_weights(self, gains: Array, random: np.random.Generator) -> Weights:
        tags, neurons = self.tags, self.neurons
        hidden = random.normal(0, 0.03, (neurons, 3 * tags + 1 + neurons))
        hidden[:, :tags] = random.normal(0, 0.4 / np.sqrt(tags), (neurons, tags))
        hidden[:, 3 * tags] = random.uniform(0.2, 1.0, neurons)
        out = np.zeros((tags, 3 * tags + 1 + neurons))
        out[:, tags : 2 * tags] = np.diag(gains)
        return {"hidden": hidden, "out": out}

    def advance(
        self, weights: Weights, state: Array, predicted: Array, innovation: Array, inputs: Array
    ) -> tuple[Array, AdvanceBack]:
        tags, direct = self.tags, 3 * self.tags + 1
        square = innovation * innovation
        share = square / (square + _STEP)
        scale, one = 2 / self.reach, np.ones_like(state[:1])
        fed = np.concatenate([predicted * scale, innovation, innovation * share, one, state[tags:]])
        hidden_sum = weights["hidden"] @ fed
        hidden = np.exp(-hidden_sum * hidden_sum)
        features = np.concatenate([fed[:direct], hidden])

        def back(by_next: Array, terms: GradientTerms) -> tuple[Array, Array, Array]:
            by_features = weights["out"].T @ by_next[:tags]
            by_sum = (by_features[direct:] + by_next[tags:]) * -2 * hidden_sum * hidden
            terms["out"].append((by_next[:tags], features))
            terms["hidden"].append((by_sum, fed))
            by_fed = weights["hidden"].T @ by_sum
            by_fed[:direct] += by_features[:direct]
            by_large = by_fed[2 * tags : 3 * tags] * share * (3 - 2 * share)
            by_state = np.concatenate([np.zeros_like(predicted), by_fed[direct:]])
            by_predicted = by_next[:tags] + by_fed[:tags] * scale
            return by_state, by_predicted, by_fed[tags : 2 * tags] + by_large

        return np.concatenate([predicted + weights["out"] @ features, hidden]), back
