"""How a trained network errs on the history: what to correct, and what counts as abnormal."""

from dataclasses import dataclass

import numpy as np

from ...common.arrays import Array, Mask
from ..data.series import Windows, quiet_variance, rms, smoothed
from ..recurrent.network import OneStepPredictor, SequenceBatch, Weights, predictions

FAST, SLOW = 0.12, 0.05
"""The gains of the two running means of the innovations."""
# In standard deviations of an innovation, and each beyond what noise gives in thousands of rows.
_LOUD, _JUMP = 4.0, 4.5  # left out of the covariance; counted for `jumps`
_GATE, _STEP = 5.0, 7.0  # the least gate; what marks a tag that steps
_STEPPING_GATE = 6.0  # in reaches, which is about three times the tag's range
_COUPLED = 0.5  # r²; a related tag must explain most of the other's variance
_INFERABLE = 0.25  # the share of its variance that a tag's estimate may miss without its sensor


@dataclass(frozen=True)
class AlarmLimits:
    """All in the network's units. Copy 0 of the network sees every tag, copy i + 1 all but i."""

    gain: Array
    """(tags, tags): estimate = prediction + gain · innovation. A Kalman filter has its own, and
    this then only passes the noise-free tags through."""
    precise: Mask
    """Which tags had a reference, so that the network's own estimate can be trusted."""
    whiten: Array
    """(tags, tags): turns innovations into independent signals of variance 1."""
    drift_size: Array
    """How much each of those signals drifts, as a share of the first."""
    jumps: Array
    """The probability of a step in one row, for each of those signals."""
    stand_in: Array
    """(tags, tags): an unseen tag's innovation as a mix of the others'."""
    gate: Array
    """The largest innovation that is believed at once."""
    fast_spread: Array
    """(tags, copies): the RMS of the fast mean of the innovations."""
    slow_spread: Array
    """(tags, copies): the same for the slow mean."""
    coupling: Array
    """(tags, tags): how far the row's tag moves when the column's tag really moves by 1."""
    known_range: Array
    """(2, tags + inputs, 1): the lowest and highest values that the network can vouch for."""
    inferable: Mask
    """Whether the network can follow a tag for long without its sensor."""


def calibrate(
    network: OneStepPredictor,
    weights: Weights,
    windows: Windows,
    batch: SequenceBatch,
    reference: Array,
    noise: Array,
) -> AlarmLimits:
    """Measure the network on `batch`. `reference` is laid out alike, and NaN where unknown."""
    from scipy.linalg import eigh

    measured = np.where(batch.seen > 0, batch.measured, np.nan)
    predicted = predictions(network, weights, batch)
    innovation = windows.gather(measured - predicted)
    usual = np.sqrt([max(quiet_variance(column), 0.01) for column in innovation.T])
    quiet = np.where((np.abs(innovation) > _LOUD * usual).any(1, keepdims=True), np.nan, innovation)
    covariance = _covariance(quiet) + np.diag(1e-3 * usual**2)

    error = windows.gather(reference - predicted)
    precise = np.isfinite(error).sum(0) >= 100
    if network.is_kalman:
        gain = np.diag((noise == 0) & ~precise).astype(float)
    else:
        gain = _white_noise_gain(noise, covariance)
        for tag in np.flatnonzero(precise):
            rows = np.isfinite(error[:, tag]) & np.isfinite(quiet).any(1)
            seen, wanted = np.nan_to_num(quiet[rows]), error[rows, tag]
            gain[tag] = np.linalg.solve(seen.T @ seen + np.diag(usual**2), seen.T @ wanted)

    unexplained = _covariance(error) if precise.all() else _covariance(innovation) - np.diag(noise)
    sizes, axes = eigh(unexplained, covariance)
    shares = np.clip(sizes / max(sizes.max(), 1e-9), 0.05, 1)
    large = np.abs(np.nan_to_num(innovation) @ axes) > _JUMP
    stand_in, left_out = _stand_in(network, weights, windows, batch)
    copies = [measured - predicted, *(measured - run for run in left_out)]
    level = windows.gather(smoothed(predicted, 0.3))
    blind = np.array([rms(windows.gather(copies[tag + 1]))[tag] for tag in range(len(usual))])

    # Spikes were taken out of the history, so its large innovations are real steps. A tag that has
    # made two of them may step far, and the related tags need not show that at once.
    second_largest = np.sort(np.abs(np.nan_to_num(innovation)), axis=0)[-2]
    steps = (second_largest > _STEP * usual) | (noise == 0)
    gate = np.maximum(_GATE * usual, 1.2 * second_largest)

    met = np.hstack([level, windows.gather(batch.inputs)])
    margin = 0.1 * np.ptp(met, axis=0) + np.pad(usual, (0, batch.inputs.shape[1]))

    def spread(rate: float) -> Array:
        means = [windows.gather(smoothed(np.nan_to_num(copy), rate)) for copy in copies]
        floor = usual[:, None] * np.sqrt(rate / (2 - rate))
        widest: Array = np.maximum(np.array([rms(mean) for mean in means]).T, floor)
        return widest

    return AlarmLimits(
        gain=gain,
        precise=precise,
        whiten=axes.T,
        drift_size=shares if precise.all() else np.ones_like(sizes),
        jumps=np.clip(large.mean(0), 1e-5, 0.1),
        stand_in=stand_in,
        gate=np.where(steps, np.maximum(gate, _STEPPING_GATE * network.reach[:, 0]), gate),
        fast_spread=spread(FAST),
        slow_spread=spread(SLOW),
        coupling=_coupling(level, usual) * ~steps,
        known_range=np.array([met.min(0) - margin, met.max(0) + margin])[:, :, None],
        inferable=blind**2 - noise < _INFERABLE * level.var(0),
    )


def _white_noise_gain(noise: Array, covariance: Array) -> Array:
    """I − R S⁻¹, the best gain for white noise of variance R and innovations of covariance S."""
    from scipy.linalg import eigh

    noise_share, axes = eigh(np.diag(noise), covariance)
    # Chance can put R above S in some direction, where the gain would turn negative.
    gain: Array = covariance @ axes @ np.diag(1 - np.minimum(noise_share, 1)) @ axes.T
    gain[noise == 0] = np.eye(len(noise))[noise == 0]
    return gain


def _covariance(table: Array) -> Array:
    """About 0, and positive semidefinite whatever is missing."""
    scaled = np.nan_to_num(table) / np.sqrt(np.maximum(np.isfinite(table).sum(0), 1))
    covariance: Array = scaled.T @ scaled
    return covariance


def _coupling(level: Array, usual: Array) -> Array:
    covariance = np.atleast_2d(np.cov(level.T))
    variance = np.diag(covariance) + 1e-9
    moves = variance > usual**2
    related = (covariance**2 > _COUPLED * np.outer(variance, variance)) & np.outer(moves, moves)
    return np.where(related & ~np.eye(len(usual), dtype=bool), covariance / variance, 0.0)


def _stand_in(
    network: OneStepPredictor, weights: Weights, windows: Windows, batch: SequenceBatch
) -> tuple[Array, list[Array]]:
    """For each tag, the stand-in that follows it best, and the predictions made with that."""
    tags, sequences = batch.level.shape
    strengths = np.array([0.0, 0.15, 0.4, 1.0])
    stand_in, best_runs = np.zeros((tags, tags)), []
    measured = np.where(batch.seen > 0, batch.measured, np.nan)
    for tag in range(tags):
        others = np.arange(tags) != tag
        seen = batch.seen * others[:, None]
        blind = SequenceBatch(batch.measured, seen, batch.inputs, batch.level)
        best_runs.append(predictions(network, weights, blind))
        if network.is_kalman:
            continue
        mean = windows.gather(smoothed(np.nan_to_num(measured - best_runs[tag]), FAST))
        mix = np.zeros((tags, tags, 1), np.float32)
        mix[tag, others, 0] = np.linalg.lstsq(mean[:, others], mean[:, tag])[0]
        mix /= max(np.linalg.norm(mix) / 3, 1)
        trials = SequenceBatch(*(np.tile(part, len(strengths)) for part in vars(blind).values()))
        mixes = mix * np.repeat(strengths, sequences).astype("f")
        tried = np.split(predictions(network, weights, trials, mixes), len(strengths), axis=2)
        best = int(np.argmin([np.sum(rms(windows.gather(measured - p)) ** 2) for p in tried]))
        stand_in[tag] = strengths[best] * mix[tag, :, 0]
        best_runs[tag] = tried[best]
    return stand_in, best_runs
