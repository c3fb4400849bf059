"""Partial least squares, with the number of components chosen by cross-validation."""

import numpy as np

from ...common.arrays import Array

_MOST_COMPONENTS = 12
_FOLDS = 5


def pls_path(features: Array, values: Array, components: int) -> tuple[Array, Array]:
    """Weights (components, features) and intercepts for 1, 2, ... components, by NIPALS."""
    center, level = features.mean(axis=0), values.mean()
    centered = features - center
    link = (values - level) @ centered
    least = 1e-9 * np.linalg.norm(link)
    rotations, loadings, weights = np.zeros((3, components, features.shape[1]))
    for index in range(components):
        weights[index] = weights[index - 1] if index else 0.0
        if np.linalg.norm(link) <= least:
            continue
        rotation = link - (loadings[:index] @ link) @ rotations[:index]
        scores = centered @ rotation
        energy = scores @ scores
        slope = link @ rotation / energy
        rotations[index], loadings[index] = rotation, scores @ centered / energy
        weights[index] += slope * rotation
        link = link - loadings[index] * (slope * energy)
    return weights, level - weights @ center


def choose_components(features: Array, values: Array) -> int:
    """The fewest components within 2 % of the least error on stretches that were left out."""
    most = max(min(_MOST_COMPONENTS, features.shape[1], len(values) // 4), 1)
    errors = np.zeros(most)
    for fold in np.array_split(np.arange(len(values)), _FOLDS):
        rest = np.delete(np.arange(len(values)), fold)
        weights, intercepts = pls_path(features[rest], values[rest], most)
        misses = features[fold] @ weights.T + intercepts - values[fold, None]
        # The correction by lab results takes out most of a lasting offset.
        errors += ((misses - 0.7 * misses.mean(axis=0)) ** 2).sum(axis=0)
    return int(np.argmax(errors <= 1.02 * errors.min())) + 1
