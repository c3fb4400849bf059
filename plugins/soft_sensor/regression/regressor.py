"""One fitted model of any kind, as plain arrays."""

import math
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from ...common.arrays import Array
from ...common.outliers import usual_range
from ..inputs.samples import Samples
from .bias_filter import BiasEstimate, BiasModel, filter_bias


class TargetScale(NamedTuple):
    """The scale on which a lab property is modelled."""

    logarithmic: bool
    center: float
    scale: float
    origin: float
    """The logarithm is that of the distance from here: 0, unless results come close to 0."""
    least: float
    most: float
    """Beyond these distances the scale goes on as a straight line, which extrapolates safely."""

    @classmethod
    def learn(cls, values: Array, logarithmic: bool) -> "TargetScale":
        low, high = usual_range(values)
        # The mean serves a property whose results are mostly at their lowest value.
        middle = max(float(np.median(values)), (low + float(np.clip(values, low, high).mean())) / 2)
        origin = min(low - 0.7 * (middle - low), 0.0)
        least = max(0.5 * (low - origin), 1e-30)
        usual = values[(values >= low) & (values <= high)]
        most = max(float(np.quantile(usual, 0.98)) - origin, least)
        shaped = cls(logarithmic, 0.0, 1.0, origin, least, most).forward(usual)
        center = float(shaped.mean())
        scale = max(float(shaped.std()), 1e-6 * abs(center), 1e-30)
        return cls(logarithmic, center, scale, origin, least, most)

    def forward(self, values: Array) -> Array:
        """From the lab's unit to standard units."""
        if self.logarithmic:
            inside = np.clip(values - self.origin, self.least, self.most)
            values = np.log(inside) + (values - self.origin) / inside - 1
        return (values - self.center) / self.scale

    def back(self, standard: float) -> float:
        """From standard units to the lab's unit."""
        shaped = standard * self.scale + self.center
        if not self.logarithmic:
            return shaped
        inside = min(max(shaped, math.log(self.least)), math.log(self.most))
        return self.origin + math.exp(inside) * (1 + shaped - inside)

    def unit_at(self, value: float) -> float:
        """The size of one standard unit near this value, in the lab's unit."""
        if not self.logarithmic:
            return self.scale
        return self.scale * min(max(value - self.origin, self.least), self.most)


def _nothing() -> Array:
    return np.empty(0)


def similarity(points: Array, others: Array) -> Array:
    """1 / (1 + distance²) for each pair of rows: a mix of Gaussian kernels of all widths."""
    squares: Array = points @ (-2 * others.T)
    squares += (points**2).sum(axis=1, keepdims=True)
    squares += (others**2).sum(axis=1)
    return 1 / (1 + squares)


@dataclass(frozen=True)
class Regressor:
    """intercept + x·weights + coefficients·φ(x·projection), in the standard units of `target`.

    x holds the features. In a Gaussian process φ is the similarity to each of `points`. In a
    network it is tanh, after `offsets` and the last lab result times `lab_weights` are added.
    """

    target: TargetScale
    drift: BiasModel
    intercept: float
    weights: Array
    projection: Array = field(default_factory=_nothing)
    coefficients: Array = field(default_factory=_nothing)
    points: Array = field(default_factory=_nothing)
    offsets: Array = field(default_factory=_nothing)
    lab_weights: Array = field(default_factory=_nothing)

    def predict(self, features: Array, last_lab: Array) -> Array:
        """The part that the inputs explain, for `features` (results, blocks × inputs)."""
        result: Array = features @ self.weights + self.intercept
        if self.coefficients.size:
            result += self._basis(features @ self.projection, last_lab) @ self.coefficients
        return result

    def mean_slopes(self, features: Array, last_lab: Array) -> Array:
        """The derivative of `predict` by each feature, averaged over the rows."""
        if not self.coefficients.size:
            return self.weights
        place = features @ self.projection
        basis = self._basis(place, last_lab)
        if self.points.size:
            pull = 2 * self.coefficients * basis**2
            slopes = pull @ self.points - pull.sum(axis=1, keepdims=True) * place
        else:
            slopes = self.coefficients * (1 - basis**2)
        total: Array = self.weights + self.projection @ slopes.mean(axis=0)
        return total

    def _basis(self, place: Array, last_lab: Array) -> Array:
        if self.points.size:
            return similarity(place, self.points)
        feedback = lab_input(self.target, last_lab)[:, None] * self.lab_weights
        return np.tanh(place + self.offsets + feedback)

    def filter_bias(self, samples: Samples) -> tuple[Array, list[BiasEstimate]]:
        """What the inputs explain of each result, and the bias after it."""
        explained = self.predict(samples.flat, samples.last_lab)
        residuals = self.target.forward(samples.values) - explained
        return explained, filter_bias(
            self.drift, samples.sampled_at, residuals, samples.noise, samples.censored
        )


def lab_input(target: TargetScale, last_lab: Array) -> Array:
    """The last lab result as a network's input, in −1 to 1; 0 if there is none."""
    return np.nan_to_num(np.clip(target.forward(last_lab) / 3, -1.0, 1.0))
