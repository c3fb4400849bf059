"""Gaussian process regression of results y, with the covariance K of `kernel`.

Tuning minimises (yᵀ K⁻¹ y + ln det K + θᵀθ) / 2 over the parameters θ, which have normal priors.
With α = K⁻¹ y, the other results miss result i by αᵢ / K⁻¹ᵢᵢ, with the variance 1 / K⁻¹ᵢᵢ; this
judges outliers. See Rasmussen and Williams, Gaussian Processes for Machine Learning, section 5.4.
"""

from dataclasses import dataclass, replace

import numpy as np

from ...common.arrays import Array
from ..inputs.samples import Samples
from .bias_filter import BiasModel
from .kernel import INTERCEPT_VARIANCE, Covariance, KernelParameters
from .regressor import Regressor

_OUTLIER = 4.5  # standard deviations, which a normal error passes once in 150,000 results
_OUTLIER_SHARE = 1 / 8  # more are no outliers but a poor model
_FARTHEST = 100.0  # limits; an outlier's variance grows no further, or rounding errors would
_IGNORED = 100.0  # a variance that takes all weight from a result in standard units
# The stored projection keeps this share of the curved kernel's variance, in at most so many axes.
_KEPT_VARIANCE, _MOST_AXES = 0.999, 32


@dataclass(frozen=True)
class ProcessFit:
    """A fitted process, and its view of the results for other models to learn from."""

    member: Regressor
    cleaned: Array
    """The results in standard units, with outliers and censored ones at their likely values."""
    drift: Array
    """The drift at each result, judged with hindsight."""
    left_out: Array
    """Each result as the others predict it."""


def tune(samples: Samples, kernel: KernelParameters, rounds: tuple[int, ...]) -> KernelParameters:
    """Better parameters. Each round judges the outliers afresh and takes that many steps."""
    from scipy.optimize import minimize

    kernel = replace(kernel, projection=None)
    for steps in rounds:
        covariance = Covariance(samples, kernel)
        values = _uncensored(samples, kernel, covariance)
        found = minimize(
            _cost,
            kernel.parameters,
            (samples, kernel, values, _discount_outliers(covariance.matrix, values)[0]),
            jac=True,
            method="L-BFGS-B",
            bounds=[(-5.0, 5.0)] * len(kernel.parameters),
            options={"maxiter": steps, "maxfun": 2 * steps, "ftol": 1e-5, "maxcor": 20},
        )
        kernel = replace(kernel, parameters=found.x)
    if not kernel.curved:
        return kernel
    scales = np.sqrt(Covariance(samples, kernel).curved_relevance)
    centered = (samples.flat - samples.flat.mean(axis=0)) * scales
    _, sizes, axes = np.linalg.svd(centered, full_matrices=False)
    needed = 1 + int(np.searchsorted(np.cumsum(sizes**2), _KEPT_VARIANCE * (sizes**2).sum()))
    return replace(kernel, projection=scales[:, None] * axes[: min(needed, _MOST_AXES)].T)


def fit(samples: Samples, kernel: KernelParameters) -> ProcessFit:
    """The posterior mean, given the parameters."""
    covariance = Covariance(samples, kernel)
    values, scalars = _uncensored(samples, kernel, covariance), covariance.scalars
    excess, inverse = _discount_outliers(covariance.matrix, values)
    dual = inverse @ values
    drift = BiasModel(
        scalars["fast_variance"],
        scalars["fast_time"] * kernel.gap,
        scalars["slow_variance"],
        scalars["slow_time"] * kernel.gap,
        scalars["noise"] + covariance.jitter,
    ).offset_free(kernel.gap)
    weights = np.sqrt(covariance.linear_relevance) * (dual @ covariance.smoothed)
    member = Regressor(kernel.target, drift, INTERCEPT_VARIANCE * float(dual.sum()), weights)
    if kernel.projection is not None:
        # The last coordinate is a result's age, which is 0 for all that is yet to be estimated.
        projection = np.pad(kernel.projection, ((0, 0), (0, 1)))
        sizes = scalars["curved_variance"] * dual
        member = replace(
            member, projection=projection, points=covariance.points, coefficients=sizes
        )
    drifted = covariance.drifts["fast"] @ dual + covariance.drifts["slow"] @ dual
    return ProcessFit(member, values - excess * dual, drifted, values - dual / inverse.diagonal())


def _cost(
    parameters: Array, samples: Samples, kernel: KernelParameters, values: Array, excess: Array
) -> tuple[float, Array]:
    """The negative logarithm of the posterior density, and its gradient."""
    covariance = Covariance(samples, replace(kernel, parameters=parameters))
    try:
        inverse, log_determinant = _invert(covariance.matrix, excess)
    except np.linalg.LinAlgError:
        return 1e12, parameters  # The optimiser backs off from this trial.
    dual = inverse @ values
    cost = float(values @ dual + log_determinant + parameters @ parameters) / 2
    return cost, covariance.gradient(inverse - np.outer(dual, dual)) / 2 + parameters


def _discount_outliers(covariance: Array, values: Array) -> tuple[Array, Array]:
    """The variance to add to each result, and K⁻¹ with it.

    The worst outlier goes first, as it makes its neighbours look wrong too.
    """
    excess = np.zeros(len(values))
    inverse, _ = _invert(covariance, excess)
    for _ in range(int(_OUTLIER_SHARE * len(values)) + 1):
        scores = np.where(excess > 0, 0.0, np.abs(inverse @ values) / np.sqrt(inverse.diagonal()))
        # Tuning that has seen blunders expects too much noise, so the bulk sets the scale too.
        # 80 % of normal errors lie within 1.28 standard deviations.
        bulk = np.sort(scores)[4 * len(scores) // 5] / 1.28
        worst = int(scores.argmax())
        beyond = min(scores[worst] / (_OUTLIER * np.clip(bulk, 0.25, 2.0)), _FARTHEST)
        if beyond <= 1:
            break
        # Its pull on the fit now falls with the cube of its distance (Sherman-Morrison update).
        column = inverse[worst]
        excess[worst] = (beyond**4 - 1) / column[worst]
        inverse = inverse - np.outer(column, column / (column[worst] + 1 / excess[worst]))
    return excess, inverse


def _uncensored(samples: Samples, kernel: KernelParameters, covariance: Covariance) -> Array:
    """The results, with each censored one at its mean beyond the limit, given the others."""
    from scipy.special import erfcx

    side, limits = samples.censored, kernel.target.forward(samples.values)
    if not side.any():
        return limits
    excess = _IGNORED * np.abs(side)
    inverse, _ = _invert(covariance.matrix, excess)
    expected = limits - inverse @ limits / inverse.diagonal()
    spread = np.sqrt(np.maximum(1 / inverse.diagonal() - excess, covariance.jitter))
    # The inverse Mills ratio.
    beyond = np.sqrt(2 / np.pi) / erfcx(side * (limits - expected) / spread / np.sqrt(2))
    return np.where(side == 0, limits, expected + side * spread * beyond)


def _invert(covariance: Array, excess: Array) -> tuple[Array, float]:
    """The inverse and the logarithm of the determinant, with `excess` added to the diagonal."""
    from scipy.linalg import cholesky, lapack

    matrix, diagonal = covariance.copy(), np.diag_indices(len(excess))
    matrix[diagonal] += excess
    factor = cholesky(matrix.T, lower=True, overwrite_a=True, check_finite=False)
    log_determinant = 2 * float(np.log(factor[diagonal]).sum())
    lower, _ = lapack.dpotri(factor, lower=True, overwrite_c=True)
    inverse = lower + lower.T
    inverse[diagonal] /= 2
    return inverse, log_determinant
