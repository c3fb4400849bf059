"""A trained soft sensor: its members, how they are blended, and its backtest."""

import math
from dataclasses import dataclass, replace

import numpy as np

from ..common.arrays import Array, Mask
from .inputs.features import FeatureMap
from .inputs.samples import (
    ByResult,
    InputHistory,
    Samples,
    newest_reported,
    noise_factor,
    unsteadiness,
)
from .regression.bias_filter import BiasEstimate, BiasModel, advance, prior_bias
from .regression.kernel import KernelParameters
from .regression.regressor import Regressor

RECENT = 40
"""How many of the newest results the correction uses."""
# How far inputs and estimates may go beyond their training range, in widths of that range.
_INPUT_REACH, _ESTIMATE_REACH = 0.5, 0.5
_CURVE_TRUST = 0.25  # the share of its extrapolation that a curved member keeps


@dataclass(frozen=True)
class Backtest(ByResult):
    """What each member estimated for results before it knew them."""

    values: Array
    estimates: Array
    """Shape (results, members), in the lab's unit."""
    spreads: Array
    """The standard deviation that each member expected of its error; the same shape."""


@dataclass(frozen=True)
class Hyperparameters:
    """What tuning decides. Given this, a model is fitted to results in closed form."""

    feature_map: FeatureMap
    tolerance: float
    """How old the newest row may be at a sampling time, in seconds."""
    kernels: dict[str, KernelParameters]
    base: str
    """The process whose scale and view of the results the simple members take."""
    components: dict[str, int]
    drifts: dict[str, BiasModel]
    network: Regressor | None
    influence: Array
    """Each used input's share in the variation of the linear model."""
    usual_speed: float
    archive: Samples | None
    """Older results that are kept for what they show of the gains."""
    tuned_until: float
    """The sampling time of the newest result that it has seen."""

    def samples(self, past: InputHistory) -> Samples:
        """The results, with those from unsteady operation counting for less."""
        samples = Samples.pair(past, self.feature_map, self.tolerance)
        speed = unsteadiness(samples.features, self.influence)
        return replace(samples, noise=noise_factor(speed, self.usual_speed))


@dataclass(frozen=True)
class Ensemble:
    """Fitted members, and the ranges of inputs and results that they were fitted on."""

    members: dict[str, Regressor]
    input_low: Array
    input_high: Array
    lowest: float
    highest: float
    turn: int
    """Which process was refitted last."""

    def limited(self, features: Array) -> Array:
        """The features, kept near the training range."""
        margin = _INPUT_REACH * (self.input_high - self.input_low)
        return features.clip(self.input_low - margin, self.input_high + margin)

    def estimate(
        self, member: Regressor, explained: float, bias: BiasEstimate, time: float
    ) -> tuple[float, float]:
        """One member's estimate in the lab's unit, and the standard deviation it expects."""
        bias = advance(member.drift, bias, time)
        target = member.target
        value = target.back(explained + bias.mean)
        # A lab result beyond the training range must still correct the estimate in full.
        shift = target.back(bias.mean) - target.back(0.0)
        low, high = self.lowest + min(shift, 0.0), self.highest + max(shift, 0.0)
        inside = min(max(value, low), high)
        # Only a straight line can be trusted beyond the results that it has seen.
        trust = _CURVE_TRUST if target.logarithmic or member.coefficients.size else 1.0
        reach = _ESTIMATE_REACH * (self.highest - self.lowest)
        value = inside + min(max(trust * (value - inside), -reach), reach)
        return value, math.sqrt(bias.variance + member.drift.noise) * target.unit_at(value)

    def bias(self, member: Regressor, samples: Samples) -> BiasEstimate:
        """A member's bias after these results."""
        samples = replace(samples, features=self.limited(samples.features))
        return (member.filter_bias(samples)[1] or [prior_bias(member.drift)])[-1]

    def test(self, samples: Samples, tested: Mask) -> Backtest:
        """Estimate the `tested` results, each corrected by those reported before its sampling."""
        tested = tested & (samples.censored == 0)
        first = max(int(tested.argmax()) - RECENT, 0)
        samples, tested = samples[first:], tested[first:]
        samples = replace(samples, features=self.limited(samples.features))
        before = newest_reported(samples.sampled_at, samples.reported_at)
        table = np.empty((2, int(tested.sum()), len(self.members)))
        for column, member in enumerate(self.members.values()):
            explained, biases = member.filter_bias(samples)
            biases.append(prior_bias(member.drift))
            for row, index in enumerate(np.flatnonzero(tested)):
                table[:, row, column] = self.estimate(
                    member, explained[index], biases[before[index]], samples.sampled_at[index]
                )
        return Backtest(samples.sampled_at[tested], samples.values[tested], table[0], table[1])


@dataclass(frozen=True)
class SoftSensorModel:
    """All that is stored of a training."""

    tuning: Hyperparameters
    ensemble: Ensemble
    backtest: Backtest
    shares: Array
    """Each member's weight in the estimate."""
    width: float
    """Half the 90 % interval, in expected standard deviations."""
    influence: Array
    """Each used input's share in the variation of the estimate."""
    learned: Array
    """Sampling time, value and censoring of the results that it was trained on: (results, 3)."""
    tried_at: float
    """The newest sampling time when tuning was last tried."""
