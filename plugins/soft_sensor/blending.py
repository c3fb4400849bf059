"""The members' weights and the interval's width, from errors on results they had not seen."""

import numpy as np

from ..common.arrays import Array
from .model import Backtest

COVERAGE = 0.9
# In results: how soon past errors count half, for the weights and for the interval.
_SHARE_HALF_LIFE, _WIDTH_HALF_LIFE = 80.0, 25.0
_RESAMPLINGS, _RUN = 100, 5


def _recency(count: int, half_life: float) -> Array:
    weights: Array = 0.5 ** (np.arange(count)[::-1] / half_life)
    return weights / float(weights.sum())


def capped_errors(values: Array, estimates: Array) -> Array:
    """Errors (results, models), scaled down where even the best model is far off: a blunder."""
    errors = estimates - values[:, None]
    least = np.abs(errors).min(axis=1)
    cap = 4 * np.quantile(np.abs(errors), 0.8, axis=0).min()
    scaled: Array = errors * np.minimum((cap + 1e-30) / (least + 1e-30), 1.0)[:, None] ** 2
    return scaled


def blend_shares(backtest: Backtest) -> Array:
    """Weights that sum to 1 and fall steeply with each member's recent error.

    They are averaged over resamplings of the backtest, so that one upset does not decide it all.
    Least-squares weights would follow noise, as the members' errors are much alike.
    """
    count, members = backtest.estimates.shape
    if members == 1 or count == 0:
        return np.full(members, 1 / members)
    errors = np.abs(capped_errors(backtest.values, backtest.estimates))
    runs = np.arange(count)[::-1] // _RUN
    draws = np.random.default_rng(0).exponential(size=(runs[0] + 1, _RESAMPLINGS))[runs].T
    losses = (draws * _recency(count, _SHARE_HALF_LIFE)) @ errors**1.5 + 1e-60
    # A longer backtest is better evidence.
    each = (losses.min(axis=1, keepdims=True) / losses) ** np.sqrt(min(count, 150))
    shares: Array = (each / each.sum(axis=1, keepdims=True)).mean(axis=0)
    shares[shares < 0.02] = 0.0
    return shares / float(shares.sum())


def blend(estimates: Array, spreads: Array, shares: Array) -> tuple[Array, Array]:
    """The estimate and its standard deviation, which grows where the members disagree."""
    value = estimates @ shares
    variance = (spreads**2 + 2 * (estimates - value[..., None]) ** 2) @ shares
    return value, np.sqrt(variance)


def interval_width(backtest: Backtest, shares: Array) -> float:
    """The multiple of the expected standard deviation that held 90 % of recent errors."""
    count = len(backtest.values)
    if count == 0:
        return 3.0
    value, spread = blend(backtest.estimates, backtest.spreads, shares)
    scores = np.abs(value - backtest.values) / np.maximum(spread, 1e-300)
    # In a short backtest one blunder would set the width.
    scores = np.minimum(scores, 8 * np.quantile(scores, 0.6))
    order = np.argsort(scores)
    weights = _recency(count, _WIDTH_HALF_LIFE)[order]
    # A next error is as likely to fall in any gap between the past ones, or beyond them all.
    levels = weights.cumsum() / (1 + weights @ weights)
    if levels[-1] < COVERAGE:
        return max(1.2 * float(scores.max()), 2.0)
    return float(np.interp(COVERAGE, levels, scores[order]))
