"""The covariance of lab results i and j under the Gaussian process, and its gradient.

    K = c + xᵢᵀ √R S √R xⱼ + v / (1 + Σ r (xᵢ − xⱼ)² + a Δt²) + Σ d exp(−|Δt| / τ) + noise

These are an intercept, a linear kernel, an optional curved one (rational quadratic), the fast and
the slow drift, and the lab's noise. x holds the features. The diagonal R and r give each feature a
relevance (automatic relevance determination), and S ties an input's neighbouring blocks of lags.
Results are in standard units, and times in usual gaps between results.

Stored models hold the parameter vector, so its order and the priors below are part of their format.
"""

from dataclasses import dataclass

import numpy as np

from ...common.arrays import Array
from ..inputs.samples import Samples
from .regressor import TargetScale, similarity

INTERCEPT_VARIANCE = 4.0  # c
_JITTER = 1e-4  # the least noise, as a share of the variance; it keeps K invertible
# The mean and the standard deviation of each scalar's logarithm.
_PRIORS = {
    "fast_variance": (-3.0, 2.0),
    "fast_time": (0.7, 1.0),
    "slow_variance": (-3.0, 2.0),
    "slow_time": (4.0, 1.0),
    "noise": (-3.0, 2.0),
    "curved_variance": (-1.0, 1.5),  # v
    "age_relevance": (-11.0, 2.5),  # a
    "lag_length": (1.0, 0.7),  # of S, in blocks
    "lag_decay": (-1.2, 1.0),  # of the log relevance, from block to block
    "linear_total": (-0.7, 2.0),  # scales R
    "curved_total": (-2.0, 1.5),  # scales r
}
_MEANS, _DEVIATIONS = np.array(list(_PRIORS.values())).T
# A log relevance is a term for the input + a random walk over the blocks + a term of its own.
# These are their standard deviations: shared by both kernels, and in each kernel alone.
_INPUT_SHARED, _INPUT_ALONE = 1.5, 1.0
_STEP_SHARED, _STEP_ALONE = 0.6, 0.4
_OWN = 0.6
_FIRST_STEP = 3.0  # times as wide as the walk's other steps, since many plants have no lags
_MOST_DECAY = 30.0  # in time constants; beyond lie numbers so small that arithmetic on them is slow
_LARGEST_LOG = 15.0  # keeps the optimiser's trial steps finite


@dataclass(frozen=True)
class KernelParameters:
    """The hyperparameters, each in standard deviations from the mean of its prior."""

    target: TargetScale
    curved: bool
    gap: float
    """The usual time between results."""
    parameters: Array
    projection: Array | None = None
    """From features to the few directions that the curved kernel responds to, once tuned."""

    @classmethod
    def prior(cls, samples: Samples, target: TargetScale, curved: bool) -> "KernelParameters":
        _, blocks, inputs = samples.features.shape
        count = len(_PRIORS) + 3 * (inputs + blocks) + 2 * blocks * inputs
        return cls(target, curved, float(np.median(np.diff(samples.sampled_at))), np.zeros(count))


class Covariance:
    """K as `matrix`, with the parts that its gradient and a prediction need."""

    def __init__(self, samples: Samples, kernel: KernelParameters) -> None:
        self._samples, self._curved = samples, kernel.curved
        values = np.exp(_MEANS + _DEVIATIONS * kernel.parameters[: len(_PRIORS)])
        self.scalars = scalars = dict(zip(_PRIORS, values.tolist(), strict=True))
        blocks = np.arange(samples.features.shape[1])
        self._step_width = np.where(blocks == 1, _FIRST_STEP, blocks > 0)
        self.linear_relevance, self.curved_relevance = self._relevances(kernel.parameters)

        self._weighted = samples.flat * np.sqrt(self.linear_relevance)
        self._blocks_apart = np.abs(blocks[:, None] - blocks) / scalars["lag_length"]
        self.smoothed = self._mixed(np.exp(-self._blocks_apart))
        """S √R x for each result."""
        ages = (samples.sampled_at[-1] - samples.sampled_at) / kernel.gap
        self._apart = np.abs(ages[:, None] - ages)
        self.drifts = {
            name: scalars[f"{name}_variance"] * _decay(self._apart / scalars[f"{name}_time"])
            for name in ("fast", "slow")
        }
        self.matrix = self._weighted @ self.smoothed.T
        for part in (INTERCEPT_VARIANCE, *self.drifts.values()):
            self.matrix += part
        if kernel.curved:
            if kernel.projection is None:
                points = samples.flat * np.sqrt(self.curved_relevance)
            else:
                points = samples.flat @ kernel.projection
            self.points = np.column_stack([points, ages * np.sqrt(scalars["age_relevance"])])
            self._similarity = similarity(self.points, self.points)
            self.matrix += scalars["curved_variance"] * self._similarity
        self.jitter = _JITTER * (1 + scalars["fast_variance"] + scalars["slow_variance"])
        self.matrix[np.diag_indices(len(ages))] += scalars["noise"] * samples.noise + self.jitter

    def gradient(self, slope: Array) -> Array:
        """The derivative of Σ slope × K by each parameter, for a symmetric `slope`."""
        scalars, by_log = self.scalars, dict.fromkeys(_PRIORS, 0.0)
        for name, drift in self.drifts.items():
            product, jitter = slope * drift, _JITTER * scalars[f"{name}_variance"]
            by_log[f"{name}_variance"] = product.sum() + jitter * np.trace(slope)
            by_log[f"{name}_time"] = np.vdot(product, self._apart) / scalars[f"{name}_time"]
        by_log["noise"] = scalars["noise"] * slope.diagonal() @ self._samples.noise
        pulled, apart = slope @ self._weighted, self._blocks_apart
        by_log["lag_length"] = (pulled * self._mixed(apart * np.exp(-apart))).sum()
        by_linear = (pulled * self.smoothed).sum(axis=0)
        by_curved = np.zeros_like(by_linear)
        if self._curved:
            product, points = scalars["curved_variance"] * slope * self._similarity, self.points
            by_log["curved_variance"] = product.sum()
            product *= self._similarity
            by_axis = 2 * (points * (product @ points) - product.sum(axis=1)[:, None] * points**2)
            by_curved, by_log["age_relevance"] = by_axis[:, :-1].sum(axis=0), by_axis[:, -1].sum()
        by_log["linear_total"], by_log["curved_total"] = by_linear.sum(), by_curved.sum()

        by_own = np.reshape([by_linear, by_curved], (2, *self._samples.features.shape[1:]))
        by_input = by_own.sum(axis=1)
        by_step = by_own.sum(axis=2)[:, ::-1].cumsum(axis=1)[:, ::-1] * self._step_width
        by_log["lag_decay"] = -scalars["lag_decay"] * by_step.sum()
        return np.concatenate(
            [
                _DEVIATIONS * list(by_log.values()),
                _INPUT_ALONE * by_input.ravel(),
                _INPUT_SHARED * by_input.sum(axis=0),
                _STEP_ALONE * by_step.ravel(),
                _STEP_SHARED * by_step.sum(axis=0),
                _OWN * by_own.ravel(),
            ]
        )

    def _relevances(self, parameters: Array) -> tuple[Array, Array]:
        """R and r. Each kind of term is given for the linear kernel, the curved one, and both."""
        _, blocks, inputs = self._samples.features.shape
        ends = np.cumsum([len(_PRIORS), 3 * inputs, 3 * blocks])
        _, of_input, of_block, own = np.split(parameters, ends)
        of_input, of_block = of_input.reshape(3, 1, inputs), of_block.reshape(3, blocks, 1)
        steps = _STEP_SHARED * of_block[2] + _STEP_ALONE * of_block[:2] - self.scalars["lag_decay"]
        logs = _INPUT_SHARED * of_input[2] + _INPUT_ALONE * of_input[:2]
        logs = logs + (self._step_width[:, None] * steps).cumsum(axis=1)
        logs += _OWN * own.reshape(2, blocks, inputs)
        linear, curved = np.exp(np.minimum(logs, _LARGEST_LOG)).reshape(2, -1) / (3 * inputs)
        return linear * self.scalars["linear_total"], curved * self.scalars["curved_total"]

    def _mixed(self, mixing: Array) -> Array:
        """√R x for each result, with each input's blocks multiplied by this matrix."""
        mixed: Array = mixing @ self._weighted.reshape(self._samples.features.shape)
        return mixed.reshape(self._weighted.shape)


def _decay(distance: Array) -> Array:
    return np.exp(-np.minimum(distance, _MOST_DECAY))
