"""NetDDR, from Farzi, Mehrabani-Zeinabad and Bozorgmehry, "Data Reconciliation by Using
Artificial Neural Networks", in the paper's form. The default form is in `state_space`.
"""

from itertools import pairwise

import numpy as np

from ...common.arrays import Array
from .network import AdvanceBack, GradientTerms, Network, PredictBack, Weights

_MEAN_GAIN = 0.1
_GAIN_NEURONS = 3
_USUAL = 3.0
_PULL = 0.15


class NetDdrNetwork(Network):
    """estimate(k) = f + g u(k), where f and g see measurements y, estimates and past inputs u.

    The paper leaves the inside of f and g open. Here they have the form of a filter:

        p = f₀(z) + g₀(z) u(k)        e(k) = y(k) − p
        estimate(k) = p + K(z) e(k) + L [e(k − 1), …, e(k − delays)]

    z holds the last `delays` estimates (as the newest and the changes between them), the last
    `delays` inputs, a running mean of e, and the activity (a running mean of that one's square).
    f₀ and g₀ share their tanh layers and have linear paths beside them. K has a small layer of its
    own, so the weight of the sensors can depend on the operating point and on the activity. `width`
    is each tag's median distance from its centre: the layers see levels through
    asinh(level / width), in most detail where the plant usually is.

    Whatever e or its mean has beyond 3 pulls the estimate by a fixed rule. That ties the network
    to the measurements where it has learned nothing, and keeps training from diverging.
    """

    def __init__(
        self, reach: Array, width: Array, inputs: int, delays: int, layers: int, neurons: int
    ) -> None:
        super().__init__(reach)
        self._width = np.asarray(width, np.float32)[:, None]
        self._inputs, self._delays, self._layers, self._neurons = inputs, delays, layers, neurons
        tags = self.tags
        # The state is z, with a constant 1 in it, and then the past innovations.
        edges = np.cumsum(
            [0, tags, 1, inputs * delays, tags, tags, tags * (delays - 1), tags * delays]
        )
        estimate, one, past_inputs, mean, activity, changes, innovations = (
            np.arange(first, last) for first, last in pairwise(edges)
        )
        self._past_inputs, self._z = past_inputs, int(edges[-2])
        self._mean = slice(mean[0], mean[-1] + 1)
        self._activity = slice(activity[0], activity[-1] + 1)
        self._size = size = int(edges[-1])
        # The next state is this matrix times [state, new estimate, innovation, inputs].
        shift = np.zeros((size, size + 2 * tags + inputs), np.float32)
        new_estimate, new_innovation = size + estimate, size + tags + estimate
        shift[estimate, new_estimate] = shift[one, one] = 1
        shift[innovations[:tags], new_innovation] = 1
        if delays > 1:
            shift[changes[:tags], new_estimate], shift[changes[:tags], estimate] = 1, -1
        # Scaled so that white noise gives the mean a size near 1.
        shift[mean, mean], shift[mean, new_innovation] = 1 - _MEAN_GAIN, 3.6 * _MEAN_GAIN
        shift[activity, activity] = 0.92
        shift[past_inputs[:inputs], size + 2 * tags + np.arange(inputs)] = 1
        for line, count in ((changes, tags), (innovations, tags), (past_inputs, inputs)):
            shift[line[count:], line[: len(line) - count]] = 1
        self._shift = shift

    def first_weights(self, gains: Array, random: np.random.Generator) -> Weights:
        tags, neurons = self.tags, self._neurons
        place = tags + 1 + self._inputs

        def on_operating_point(count: int) -> Array:
            layer = random.normal(0, 0.02, (count, self._z))
            layer[:, :place] = random.normal(0, 1 / np.sqrt(place), (count, place))
            return layer

        weights = {"layer0": on_operating_point(neurons)}
        for layer in range(1, self._layers):
            # Near the identity, so that a deep network starts as a shallow one.
            shape = (neurons, neurons + 1)
            weights[f"layer{layer}"] = np.eye(*shape) + random.normal(0, 0.05, shape)
        weights["f"] = np.zeros((tags, neurons + self._z))
        weights["g"] = np.zeros((self._inputs * tags, neurons + tags + 1))
        weights["gain_layer"] = on_operating_point(_GAIN_NEURONS)
        weights["gain_layer"][0] *= 0.1
        weights["gain_layer"][0, self._activity] = 0.5 / np.sqrt(tags)
        weights["gain"] = np.eye(tags, tags * (1 + _GAIN_NEURONS + self._delays)) * gains[:, None]
        return weights

    def rest(self, weights: Weights, level: Array, inputs: Array) -> Array:
        state = np.zeros((self._size, level.shape[1]), level.dtype)
        state[: self.tags], state[self.tags] = level, 1
        state[self._past_inputs] = np.tile(inputs, (self._delays, 1))
        return state

    def predict(self, weights: Weights, state: Array, inputs: Array) -> tuple[Array, PredictBack]:
        tags, neurons, sequences = self.tags, self._neurons, state.shape[1]
        z, slope = self._warped(state)
        fed = [z]
        hidden = np.tanh(weights["layer0"] @ z)
        for layer in range(1, self._layers):
            fed.append(np.concatenate([hidden, state[tags : tags + 1]]))
            hidden = np.tanh(weights[f"layer{layer}"] @ fed[-1])
        for_f = np.concatenate([hidden, z])
        for_g = for_f[: neurons + tags + 1]
        g = (weights["g"] @ for_g).reshape(self._inputs, tags, sequences)

        def back(by_predicted: Array, terms: GradientTerms) -> Array:
            by_g = (inputs[:, None] * by_predicted).reshape(self._inputs * tags, sequences)
            terms["f"].append((by_predicted, for_f))
            terms["g"].append((by_g, for_g))
            by_features = weights["f"].T @ by_predicted
            by_features[: len(for_g)] += weights["g"].T @ by_g
            by_fed, output = by_features, hidden
            for layer in reversed(range(self._layers)):
                by_sum = by_fed[:neurons] * (1 - output * output)
                terms[f"layer{layer}"].append((by_sum, fed[layer]))
                by_fed, output = weights[f"layer{layer}"].T @ by_sum, fed[layer][:-1]
            by_state = np.zeros_like(state)
            by_state[: self._z] = by_fed + by_features[neurons:]
            by_state[:tags] = by_state[:tags] * slope + by_predicted
            return by_state

        return state[:tags] + weights["f"] @ for_f + (g * inputs[:, None]).sum(0), back

    def advance(
        self, weights: Weights, state: Array, predicted: Array, innovation: Array, inputs: Array
    ) -> tuple[Array, AdvanceBack]:
        tags, size, sequences = self.tags, self._size, state.shape[1]
        z, slope = self._warped(state)
        hidden = np.tanh(weights["gain_layer"] @ z)
        whole, mean = innovation, state[self._mean]
        innovation = whole.clip(-_USUAL, _USUAL)
        lasting = mean - mean.clip(-_USUAL, _USUAL)
        scheduled = (hidden[:, None] * innovation).reshape(-1, sequences)
        features = np.concatenate([innovation, scheduled, state[self._z :]])
        estimate = predicted + weights["gain"] @ features + (whole - innovation) + _PULL * lasting

        def back(by_next: Array, terms: GradientTerms) -> tuple[Array, Array, Array]:
            by_all = self._shift.T @ by_next
            by_state, by_estimate = by_all[:size], by_all[size : size + tags]
            by_features = weights["gain"].T @ by_estimate
            by_scheduled = by_features[tags : tags + len(scheduled)].reshape(-1, tags, sequences)
            by_sum = (by_scheduled * innovation).sum(1) * (1 - hidden * hidden)
            terms["gain"].append((by_estimate, features))
            terms["gain_layer"].append((by_sum, z))
            by_z = weights["gain_layer"].T @ by_sum
            by_z[:tags] *= slope
            by_state[: self._z] += by_z
            by_state[self._z :] += by_features[tags + len(scheduled) :]
            by_innovation = by_all[size + tags : size + 2 * tags] + by_features[:tags]
            by_innovation += (by_scheduled * hidden[:, None]).sum(0)
            by_state[self._mean] += _PULL * by_estimate * (lasting != 0)
            by_state[self._mean] += 0.2 * by_next[self._activity] * mean * (lasting == 0)
            return by_state, by_estimate, np.where(whole == innovation, by_innovation, by_estimate)

        after = self._shift @ np.concatenate([state, estimate, innovation, inputs])
        after[self._activity] += 0.1 * (np.minimum(mean * mean, 9) - 0.6)
        return after, back

    def _warped(self, state: Array) -> tuple[Array, Array]:
        """z as the layers see it, and the derivative of its levels."""
        level = state[: self.tags]
        root = np.sqrt(self._width**2 + level * level)
        warped = np.arcsinh(level / self._width)
        return np.concatenate([0.6 * warped, state[self.tags : self._z]]), 0.6 / root
