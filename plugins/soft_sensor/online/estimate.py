"""The running estimate: a function of the model, the recent results and the recent rows."""

import numpy as np

from ...common.arrays import Array, Mask
from ..blending import blend
from ..inputs.samples import InputHistory
from ..model import SoftSensorModel

# How far an input may go beyond its training range unremarked, in widths of that range.
_MARGIN = 0.25


class LagBuffer:
    """The rows of the last `horizon` seconds: the first of each `resolution`, and the newest."""

    def __init__(self, inputs: int, horizon: float, resolution: float) -> None:
        self._horizon, self._resolution = horizon, resolution
        self.times = np.empty(0)
        self.table = np.empty((0, inputs))

    def add(self, time: float, row: Array) -> None:
        """Append a row. If the clock was set back, the rows that now lie ahead are dropped."""
        first, last = self.times.searchsorted([time - self._horizon, time]).tolist()
        if self._resolution and last - first > 1:
            older, newer = self.times[last - 2 : last] // self._resolution
            last -= int(older == newer)
        self.times = np.concatenate([self.times[first:last], [time]])
        self.table = np.concatenate([self.table[first:last], row[None]])


class CorrectedModel:
    """A model, corrected by the results in `past`."""

    def __init__(self, model: SoftSensorModel, past: InputHistory) -> None:
        self.model = model
        self.results = np.column_stack([past.sampled_at, past.values, past.censored])
        ensemble, feature_map = model.ensemble, model.tuning.feature_map
        samples = model.tuning.samples(past)
        self._members = [
            (member, ensemble.bias(member, samples))
            for share, member in zip(model.shares, ensemble.members.values(), strict=True)
            if share
        ]
        self._shares = model.shares[model.shares > 0]
        logarithmic = np.array([member.target.logarithmic for member, _ in self._members])
        self._skewed = self._shares @ logarithmic > 0.5
        # Where results have reached 0, the interval must be able to hold 0.
        origin = min(member.target.origin for member, _ in self._members)
        self._origin = 0.0 if ensemble.lowest > 0 else origin
        self._last_lab = past.values[-1:] if len(past.values) else np.array([np.nan])
        self.trained_low = ensemble.input_low * feature_map.scale + feature_map.center
        self.trained_high = ensemble.input_high * feature_map.scale + feature_map.center
        margin = _MARGIN * (self.trained_high - self.trained_low)
        self._low, self._high = self.trained_low - margin, self.trained_high + margin

    def estimate(self, times: Array, table: Array, time: float) -> tuple[float, float, float]:
        """The estimate at the newest row, and how far the interval reaches below and above it.

        The bias is taken as of `time`.
        """
        model = self.model
        features = model.tuning.feature_map.features(times, table, times[-1:])
        flat = model.ensemble.limited(features).reshape(1, -1)
        each = [
            model.ensemble.estimate(member, member.predict(flat, self._last_lab).item(), bias, time)
            for member, bias in self._members
        ]
        estimates, spreads = np.array(each).T
        value, spread = (float(number) for number in blend(estimates, spreads, self._shares))
        half = model.width * spread
        if self._skewed and (height := value - self._origin) > 0:
            # The same width, on a ratio scale: the low end stays above the origin.
            above = half + (half**2 + height**2) ** 0.5 - height
            return value, 2 * half - above, above
        return value, half, half

    def outside(self, table: Array) -> Mask:
        """The used inputs that are well beyond their training range in all of these rows."""
        values = table[:, self.model.tuning.feature_map.used]
        return np.asarray(((values < self._low) | (values > self._high)).all(axis=0))

    def lost(self, dead: Mask) -> float:
        """The share of influence that these used inputs have and the others cannot stand in for."""
        feature_map = self.model.tuning.feature_map
        parts = feature_map.correlation[~dead][:, dead] * feature_map.stand_in(dead)
        explained = parts.sum(axis=0)
        return float(self.model.influence[dead] @ np.sqrt(np.maximum(1 - explained, 0.0)))
