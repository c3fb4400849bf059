"""The members' weights and the interval's width, from errors on results they had not seen."""

import numpy as np

from .arrays import Array
from .model import Record

COVERAGE = 0.9
B = {"half": 80.0, "power": 2.0, "pull": 0.15, "cap": 4.0, "whalf": 40.0}


def _recency(count: int, half_life: float) -> Array:
    weights: Array = 0.5 ** (np.arange(count)[::-1] / half_life)
    return weights / float(weights.sum())


def capped_errors(values: Array, estimates: Array) -> Array:
    """Errors (results, models), scaled down where even the best model is far off: a blunder."""
    errors = estimates - values[:, None]
    least = np.abs(errors).min(axis=1)
    cap = B["cap"] * np.quantile(np.abs(errors), 0.8, axis=0).min()
    scaled: Array = errors * np.minimum((cap + 1e-30) / (least + 1e-30), 1.0)[:, None] ** 2
    return scaled


def blend_shares(record: Record) -> Array:
    """Weights of at least 0 that sum to 1 and give the least recent squared error.

    They are pulled towards weights by each member's own error, the more so the shorter the record.
    """
    from scipy.optimize import nnls

    count, members = record.estimates.shape
    if members == 1 or count == 0:
        return np.full(members, 1 / members)
    errors = capped_errors(record.values, record.estimates)
    errors = errors * np.sqrt(_recency(count, B["half"]))[:, None]
    squares = (errors**2).sum(axis=0) + 1e-60
    errors /= np.sqrt(squares.min())
    prior = (squares.min() / squares) ** B["power"]
    prior /= prior.sum()
    pull = np.sqrt(B["pull"] * 30 / min(count, 100) * squares / squares.min())
    # The heavy last row makes the sum 1.
    rows = np.vstack([errors, np.diag(pull), np.full(members, 100.0)])
    shares: Array = nnls(rows, np.concatenate([np.zeros(count), pull * prior, [100.0]]))[0]
    shares[shares < 0.01] = 0.0
    return shares / float(shares.sum())


def blend(estimates: Array, spreads: Array, shares: Array) -> tuple[Array, Array]:
    """The estimate and its standard deviation, which grows where the members disagree."""
    value = estimates @ shares
    variance = (spreads**2 + 2 * (estimates - value[..., None]) ** 2) @ shares
    return value, np.sqrt(variance)


def interval_width(record: Record, shares: Array) -> float:
    """The multiple of the expected standard deviation that held 90 % of recent errors."""
    count = len(record.values)
    if count == 0:
        return 3.0
    value, spread = blend(record.estimates, record.spreads, shares)
    scores = np.abs(value - record.values) / np.maximum(spread, 1e-300)
    order = np.argsort(scores)
    weights = _recency(count, B["whalf"])[order]
    # A next error is as likely to fall in any gap between the past ones, or beyond them all.
    levels = weights.cumsum() / (1 + weights @ weights)
    if levels[-1] < COVERAGE:
        return max(1.2 * float(scores.max()), 2.0)
    return float(np.interp(COVERAGE, levels, scores[order]))
