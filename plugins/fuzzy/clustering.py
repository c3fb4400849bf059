"""A first rule base from a batch of samples. Samples are (count, size), scaled to unit variance."""

from typing import Literal, TypeAlias

import numpy as np

from ..common.arrays import Array

Clustering: TypeAlias = Literal["subtractive", "spherical", "ellipsoidal", "gustafson_kessel"]

_MAX_SAMPLES = 1500
"""More are thinned: subtractive clustering needs the distances between all pairs."""
_ACCEPT, _REJECT, _SQUASH = 0.5, 0.15, 1.5  # Chiu's (1994) ratios of potentials, and of radii


def cluster(samples: Array, method: Clustering, limit: int, radius: float) -> tuple[Array, Array]:
    """The centres and radii of at most `limit` rules, both (rules, size).

    Subtractive clustering finds the number of clusters, and the other methods start from its
    centres. A rule's radii follow its cluster's extent along each axis.
    """
    samples = samples[:: -(-len(samples) // _MAX_SAMPLES)]
    centres = subtractive(samples, radius * 2 / 3, limit)
    if method == "subtractive":
        return centres, np.full(centres.shape, radius)
    if method == "gustafson_kessel":
        centres, covariances = gustafson_kessel(samples, centres)
    else:
        centres, covariances = competitive(samples, centres, ellipsoidal=method == "ellipsoidal")
    deviations = np.sqrt(np.diagonal(covariances, axis1=1, axis2=2))
    # Three deviations make neighbours overlap enough for a smooth blend.
    return centres, np.clip(3 * deviations, radius / 4, radius * 2)


def subtractive(samples: Array, radius: float, limit: int) -> Array:
    """Chiu's method: take the densest sample as a centre, discount its surroundings, repeat."""
    squares = _squares(samples, samples) / radius**2
    potentials = np.exp(-squares).sum(axis=1)
    first = potentials.max()
    chosen: list[int] = []
    while len(chosen) < limit:
        best = int(np.argmax(potentials))
        share = potentials[best] / first
        if share < _REJECT:
            break
        if share < _ACCEPT and np.sqrt(squares[best, chosen].min()) + share < 1:
            potentials[best] = 0
            continue
        chosen.append(best)
        potentials -= potentials[best] * np.exp(-squares[best] / _SQUASH**2)
    return samples[chosen]


def competitive(samples: Array, start: Array, *, ellipsoidal: bool) -> tuple[Array, Array]:
    """Rival-penalised competitive learning: centres (clusters, size) and their covariances.

    The winner moves towards each sample and the runner-up away; frequent winners are handicapped.
    Centres that end outside the data, or without samples, are dropped.
    """
    count, size = start.shape
    centres, wins = start.copy(), np.ones(count)
    covariances = np.tile(np.eye(size), (count, 1, 1))
    metrics = covariances.copy()
    generator = np.random.default_rng(0)
    for rate in np.geomspace(0.05, 0.005, 6):
        for sample in generator.permutation(samples):
            offsets = sample - centres
            order = np.argsort(wins * np.einsum("ca,cab,cb->c", offsets, metrics, offsets))
            winner = order[0]
            wins[winner] += 1
            centres[winner] += rate * offsets[winner]
            centres[order[1:2]] -= 0.01 * rate * offsets[order[1:2]]
            spread = np.outer(offsets[winner], offsets[winner])
            covariances[winner] += rate * (spread - covariances[winner])
        if ellipsoidal:
            metrics = _unit_volume_metrics(covariances)
    if not ellipsoidal:
        covariances = np.trace(covariances, axis1=1, axis2=2)[:, None, None] / size * np.eye(size)
    inside = (centres >= samples.min(0) - 1e-9) & (centres <= samples.max(0) + 1e-9)
    owners = np.argmin(_squares(samples, centres), axis=1)
    kept = inside.all(axis=1) & (np.bincount(owners, minlength=count) > 0)
    kept[np.argmax(wins)] |= not kept.any()
    return centres[kept], covariances[kept]


def gustafson_kessel(samples: Array, start: Array) -> tuple[Array, Array]:
    """Fuzzy clustering in which each cluster has its own metric: centres and covariances."""
    centres = start
    squares = _squares(start, samples)
    for _ in range(100):
        closeness = 1 / np.maximum(squares, 1e-12)
        weights = (closeness / closeness.sum(axis=0)) ** 2
        weights /= weights.sum(axis=1, keepdims=True)
        before, centres = centres, weights @ samples
        offsets = samples - centres[:, None]
        covariances = (weights[:, :, None] * offsets).transpose(0, 2, 1) @ offsets
        squares = (offsets @ _unit_volume_metrics(covariances) * offsets).sum(-1)
        if abs(centres - before).max() < 1e-4:
            break
    return centres, covariances


def _squares(these: Array, those: Array) -> Array:
    """The squared distance between each of these and each of those."""
    squares: Array = (these**2).sum(1)[:, None] + (those**2).sum(1) - 2 * these @ those.T
    return np.maximum(squares, 0)


def _unit_volume_metrics(covariances: Array) -> Array:
    size = covariances.shape[-1]
    # Samples on a line or plane would make a covariance singular.
    regular = covariances + 1e-3 * np.eye(size)
    volumes = np.exp(np.linalg.slogdet(regular)[1] / size)
    metrics: Array = volumes[:, None, None] * np.linalg.inv(regular)
    return metrics
