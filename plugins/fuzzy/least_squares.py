"""Least squares for the rules' linear models, at once or sample by sample. Values are scaled."""

from typing import NamedTuple

import numpy as np

from ..common.arrays import Array

MAX_VARIANCE = 1e5
"""The variance of a parameter that nothing is known about, as a multiple of the noise's."""
SHRINKAGES = 10.0 ** np.arange(4, -5.1, -0.5)
"""From rules that are all alike to rules that are free."""


class LeastSquaresFit(NamedTuple):
    """Parameters, their covariance over the noise's variance, and the expected squared error."""

    parameters: Array
    covariance: Array
    error: float


def shrinkage_path(psi: Array, y: Array, rules: int) -> tuple[Array, Array, Array]:
    """Minimise ‖y − ψθ‖² + s Σ‖θᵢ − mean θ‖² for each s in SHRINKAGES.

    ψ is (samples, rules · size) and y (samples, outputs). Returns θ (shrinkages, rules · size,
    outputs), the degrees of freedom of each, and roots of which root @ root.T is the covariance.
    """
    size = psi.shape[1]
    penalty = np.kron(np.eye(rules) - 1 / rules, np.eye(size // rules))
    gram = psi.T @ psi
    # The second term outweighs rounding errors, however large the values are.
    ridge = 1 / MAX_VARIANCE + 1e-14 * gram.trace()
    whiten = np.linalg.inv(np.linalg.cholesky(gram + ridge * np.eye(size) + penalty))
    share, rotation = np.linalg.eigh(whiten @ penalty @ whiten.T)
    # In this basis the penalty is diag(share), and the rest diag(1 − share).
    share, basis = np.clip(share, 0, 1), whiten.T @ rotation
    gains = 1 / (1 - share + SHRINKAGES[:, None] * share)
    parameters = basis @ (gains[:, :, None] * (basis.T @ (psi.T @ y)))
    return parameters, gains @ (1 - share), basis * np.sqrt(gains[:, None])


def path_errors(psi: Array, y: Array, parameters: Array) -> Array:
    """The mean squared error of each θ of a shrinkage path."""
    fitted = np.tensordot(psi, parameters, (1, 1))
    return np.asarray(((fitted - y[:, None]) ** 2).mean(axis=(0, 2)))


def fit_global(psi: Array, y: Array, rules: int) -> LeastSquaresFit:
    """All rules together, differing only as far as generalised cross-validation supports."""
    parameters, freedom, roots = shrinkage_path(psi, y, rules)
    errors = _cross_validated(path_errors(psi, y, parameters), freedom, len(y))
    best = int(np.argmin(errors))
    return LeastSquaresFit(
        parameters[best].copy(), roots[best] @ roots[best].T, float(errors[best])
    )


def fit_local(x: Array, weights: Array, y: Array) -> LeastSquaresFit:
    """Each rule's own weighted fit, for x (samples, size) and weights (samples, rules)."""
    weighted = weights.T[:, None] * x.T
    covariance = np.asarray(np.linalg.inv(weighted @ x + np.eye(x.shape[1]) / MAX_VARIANCE), float)
    parameters = covariance @ (weighted @ y)
    residuals = y - np.einsum("sr,rso->so", weights, x @ parameters)
    error = _cross_validated(np.mean(residuals**2), parameters[..., 0].size, len(x))
    return LeastSquaresFit(parameters, covariance, float(error))


def _cross_validated(squares: Array | float, freedom: Array | float, count: int) -> Array:
    # Each degree of freedom counts 1.4 times: the plain rule is known to overfit small samples.
    left = 1 - 1.4 * np.asarray(freedom) / count
    return np.where(left > 0, squares / np.maximum(left, 1e-6) ** 2, np.inf)


def update(parameters: Array, covariance: Array, psi: Array, y: Array, forgetting: float) -> None:
    """One step of recursive least squares, in place.

    Forgetting is directional (Kulhavý): only what this sample tells anew is discounted, so quiet
    data cannot blow the covariance up.
    """
    direction = covariance @ psi
    variance = float(psi @ direction)
    if variance < 1e-12:
        return
    parameters += np.outer(direction / (1 + variance), y - psi @ parameters)
    information = forgetting - (1 - forgetting) / variance
    factor = information / (1 + information * variance)
    if factor < 0 and (covariance.diagonal() - factor * direction**2).max() > MAX_VARIANCE:
        return
    covariance -= np.outer(factor * direction, direction)


def inherit(parameters: Array, covariance: Array, weights: Array) -> tuple[Array, Array]:
    """Stacked parameters and covariance with one more rule: the blend of the others by `weights`.

    The new rule may depart from that blend about as far as the others are uncertain.
    """
    size = len(parameters) // len(weights)
    grow = np.vstack([np.eye(len(parameters)), np.kron(weights, np.eye(size))])
    grown = grow @ covariance @ grow.T
    blocks = covariance.reshape(len(weights), size, len(weights), size)
    grown[-size:, -size:] += np.einsum("r,rarb->ab", weights, blocks)
    return grow @ parameters, grown
