"""Gaussian process regression on lagged inputs, with drift in time.

The covariance of two results is the sum of a constant, a linear kernel, optionally a curved
kernel, the two drifts of `BiasModel` and noise. Each feature has a relevance in each kernel:
its logarithm is a term for the input plus one for the block of lags plus one of its own. All are
set to their most probable values.
"""

from dataclasses import dataclass, replace

import numpy as np

from ...common.arrays import Array
from ..inputs.samples import Samples
from .bias_filter import BiasModel
from .regressor import Regressor, TargetScale, similarity

OUTLIER = 4.5
"""Standard deviations from what all other results predict, beyond which one counts for less."""
_CONSTANT = 4.0  # variance of the intercept
_LEAST_NOISE = 1e-4  # keeps the covariance invertible, with the drifts in single precision
# In limits. An outlier's variance grows no further, as it multiplies the rounding errors.
_FARTHEST = 100.0
_MOST_DIMENSIONS = 32
# Priors, as (mean, standard deviation) of logarithms. Times are in gaps between results.
_SCALARS = np.array(
    [
        (-3.0, 2.0),  # variance of the fast drift
        (0.7, 1.0),  # its time
        (-3.0, 2.0),  # variance of the slow drift
        (4.0, 1.0),  # its time
        (-3.0, 2.0),  # noise
        (-1.0, 1.5),  # variance of the curved kernel
        (-11.0, 2.5),  # relevance of time in the curved kernel
        (1.0, 0.7),  # over how many blocks an input's weights stay alike
        (-1.2, 1.0),  # how fast the log relevance falls from block to block
        (-0.7, 2.0),  # total relevance in the linear kernel
        (-2.0, 1.5),  # total relevance in the curved kernel
    ]
)
_NOISE, _SIZE, _AGEING, _ALIKE, _FALL, _TOTALS = 4, 5, 6, 7, 8, slice(9, None)
# Standard deviations of the terms of a log relevance: shared by both kernels, and in each alone.
_INPUT_SHARED, _INPUT_ALONE = 1.5, 1.0
# The term for the block is a random walk that tends to fall with age.
_STEP_SHARED, _STEP_ALONE = 0.6, 0.4
_FIRST_STEP = 3.0
_OWN = 0.6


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
        count = len(_SCALARS) + 3 * (inputs + blocks) + 2 * blocks * inputs
        return cls(target, curved, float(np.median(np.diff(samples.sampled_at))), np.zeros(count))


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


class _Posterior:
    """One set of samples under changing hyperparameters."""

    def __init__(self, samples: Samples, tuning: KernelParameters) -> None:
        self.tuning = tuning
        self.samples = samples
        self.features = samples.flat
        self.shape = samples.features.shape[1:]
        self.values = tuning.target.forward(samples.values)
        self.ages = (samples.sampled_at[-1] - samples.sampled_at) / tuning.gap
        self.apart = np.abs(self.ages[:, None] - self.ages).astype(np.float32)
        self.lags_apart = np.abs(np.subtract.outer(*2 * [np.arange(self.shape[0])]))
        # The step from the newest row to the next is the freest: many plants have no lags at all.
        self.freedom = np.array([0.0, _FIRST_STEP, *np.ones(self.shape[0] - 2)])
        self.excess = np.zeros(len(samples))

    def build(self, parameters: Array) -> Array:
        """The covariance of the results; its parts stay on `self`."""
        blocks, inputs = self.shape
        count = len(_SCALARS)
        self.scalars = np.exp(_SCALARS[:, 0] + _SCALARS[:, 1] * parameters[:count])
        fast, fast_time, slow, slow_time, noise, size = self.scalars[:6].tolist()
        by_input, by_block, own = np.split(parameters[count:], [3 * inputs, 3 * (inputs + blocks)])
        by_input, by_block = by_input.reshape(3, 1, inputs), by_block.reshape(3, blocks, 1)
        steps = _STEP_SHARED * by_block[2] + _STEP_ALONE * by_block[:2]
        steps = self.freedom[:, None] * (steps - self.scalars[_FALL])
        logarithms = (
            _INPUT_SHARED * by_input[2] + _INPUT_ALONE * by_input[:2] + steps.cumsum(axis=1)
        )
        logarithms = logarithms + _OWN * own.reshape(2, blocks, inputs)
        relevance = np.exp(np.minimum(logarithms, 15.0)).reshape(2, -1) / (3 * max(inputs, 1))
        self.linear, self.bent = relevance * self.scalars[_TOTALS, None]

        # The limit keeps denormal numbers, which are very slow, out of the matrices.
        self.fast = fast * np.exp(np.maximum(self.apart * (-1 / fast_time), -30))
        self.slow = slow * np.exp(np.maximum(self.apart * (-1 / slow_time), -30))
        self.alike = np.exp(-self.lags_apart / self.scalars[_ALIKE])
        self.weighted = self.features * np.sqrt(self.linear)
        mixed = self.mixed(np.linalg.cholesky(self.alike).T)
        covariance: Array = mixed @ mixed.T
        covariance += _CONSTANT
        covariance += self.fast
        covariance += self.slow
        if self.tuning.curved:
            projection = self.tuning.projection
            self.place = (
                self.features * np.sqrt(self.bent)
                if projection is None
                else self.features @ projection
            )
            self.place = np.column_stack([self.place, self.ages * np.sqrt(self.scalars[_AGEING])])
            norms = (self.place * self.place).sum(axis=1)
            distances = self.place @ (-2 * self.place.T)
            distances += norms
            distances += norms[:, None]
            self.near = similarity(distances)
            covariance += size * self.near
        self.floor = _LEAST_NOISE * (1 + fast + slow)
        covariance.flat[:: len(covariance) + 1] += (
            noise * self.samples.noise + self.floor + self.excess
        )
        return covariance

    def mixed(self, mixing: Array) -> Array:
        """The weighted features, with each input's blocks multiplied by this matrix."""
        mixed: Array = mixing @ self.weighted.reshape(-1, *self.shape)
        return mixed.reshape(self.weighted.shape)

    def cost(self, parameters: Array) -> tuple[float, Array]:
        """The negative logarithm of the posterior density, and its gradient."""
        inverse, half_log_determinant = _invert(self.build(parameters))
        dual = inverse @ self.values
        cost = half_log_determinant + (self.values @ dual + parameters @ parameters) / 2
        # Twice the derivative of the cost by each entry of the covariance.
        slope = inverse
        slope -= np.outer(dual, dual)
        features = self.features
        fast, fast_time, slow, slow_time, noise, size = self.scalars[:6]
        by_feature = np.zeros((2, features.shape[1]))
        by_scalar = np.zeros(len(_SCALARS))
        pulled = slope @ self.weighted
        by_feature[0] = (pulled * self.mixed(self.alike)).sum(axis=0)
        by_scalar[_ALIKE] = (
            pulled * self.mixed(self.alike * self.lags_apart)
        ).sum() / self.scalars[_ALIKE]
        single = slope.astype(np.float32)
        for index, part, time in ((0, self.fast, fast_time), (2, self.slow, slow_time)):
            product = single * part
            by_scalar[index] = product.sum(dtype=np.float64)
            by_scalar[index + 1] = (product * self.apart).sum(dtype=np.float64) / time
        by_scalar[[0, 2]] += _LEAST_NOISE * np.trace(slope) * np.array([fast, slow])
        by_scalar[_NOISE] = noise * slope.diagonal() @ self.samples.noise
        if self.tuning.curved:
            slope *= self.near
            by_scalar[_SIZE] = size * slope.sum()
            slope *= self.near
            place = self.place
            spread = slope.sum(axis=1) @ place**2 - (place * (slope @ place)).sum(axis=0)
            by_feature[1], by_scalar[_AGEING] = -2 * size * spread[:-1], -2 * size * spread[-1]
        by_scalar[_TOTALS] = by_feature.sum(axis=1)
        own = by_feature.reshape(2, *self.shape)
        by_input = own.sum(axis=1)
        by_step = own.sum(axis=2)[:, ::-1].cumsum(axis=1)[:, ::-1]
        by_step *= self.freedom
        by_scalar[_FALL] = -self.scalars[_FALL] * by_step.sum()
        gradient = np.concatenate(
            [
                by_scalar * _SCALARS[:, 1],
                _INPUT_ALONE * by_input.ravel(),
                _INPUT_SHARED * by_input.sum(axis=0),
                _STEP_ALONE * by_step.ravel(),
                _STEP_SHARED * by_step.sum(axis=0),
                _OWN * own.ravel(),
            ]
        )
        return float(cost), gradient / 2 + parameters

    def clean(self, parameters: Array) -> Array:
        """Replace censored results and add variance to outliers; returns the dual coefficients.

        Both are judged by leave-one-out predictions. The worst outlier goes first, as it makes
        its neighbours look wrong too.
        """
        self.values = self.tuning.target.forward(self.samples.values)
        if self.samples.censored.any():
            self._replace_censored(parameters)
        self.excess = np.zeros(len(self.values))
        inverse, _ = _invert(self.build(parameters))
        dual: Array = inverse @ self.values
        precision = inverse.diagonal().copy()
        updates = np.empty((len(dual) // 8 + 1, len(dual)))
        for done in range(len(updates)):
            scores = np.where(self.excess > 0, 0.0, np.abs(dual) / np.sqrt(precision))
            # Tuning that has seen blunders expects too much noise, so the bulk sets the scale too.
            bulk = np.partition(scores, 4 * len(scores) // 5)[4 * len(scores) // 5] / 1.28
            limit = OUTLIER * min(max(bulk, 0.25), 2.0)
            worst = int(scores.argmax())
            if scores[worst] <= limit:
                break
            beyond = min(scores[worst] / limit, _FARTHEST)
            added = self.excess[worst] = (beyond**4 - 1) / precision[worst]
            # Sherman-Morrison, on only the parts of the inverse that are needed.
            column = inverse[worst] - updates[:done, worst] @ updates[:done]
            gain = added / (1 + added * column[worst])
            dual = dual - column * (gain * dual[worst])
            precision = np.maximum(precision - gain * column * column, 1e-30)
            updates[done] = column * np.sqrt(gain)
        self.left_out = self.values - dual / precision
        return dual

    def _replace_censored(self, parameters: Array) -> None:
        """Put each at the mean, beyond its limit, of what the other results predict for it."""
        from scipy.special import erfcx

        side, limits = self.samples.censored, self.values
        self.excess = 100.0 * np.abs(side)
        inverse, _ = _invert(self.build(parameters))
        expected = limits - inverse @ limits / inverse.diagonal()
        spread = np.sqrt(np.maximum(1 / inverse.diagonal() - self.excess, self.floor))
        # The inverse Mills ratio.
        beyond = np.sqrt(2 / np.pi) / erfcx(side * (limits - expected) / spread / np.sqrt(2))
        self.values = np.where(side == 0, limits, expected + side * spread * beyond)


def _invert(covariance: Array) -> tuple[Array, float]:
    """The inverse, and half the logarithm of the determinant."""
    from scipy.linalg import lapack

    factor, failed = lapack.dpotrf(covariance.T, lower=True, overwrite_a=True)
    if failed:
        raise np.linalg.LinAlgError("the covariance of the results is not positive definite")
    half_log_determinant = float(np.log(factor.diagonal()).sum())
    lower, _ = lapack.dpotri(factor, lower=True, overwrite_c=True)
    inverse = lower + lower.T
    inverse.flat[:: len(inverse) + 1] /= 2
    return np.ascontiguousarray(inverse), half_log_determinant


def tune(samples: Samples, start: KernelParameters, rounds: tuple[int, ...]) -> KernelParameters:
    """Better hyperparameters.

    Each round judges the outliers afresh and then takes the given number of steps.
    """
    from scipy.optimize import minimize

    problem = _Posterior(samples, replace(start, projection=None))
    parameters = start.parameters

    def guarded(trial: Array) -> tuple[float, Array]:
        try:
            return problem.cost(trial)
        except np.linalg.LinAlgError:
            return 1e12, trial

    for steps in rounds:
        problem.clean(parameters)
        options = {"maxiter": steps, "maxfun": 2 * steps, "ftol": 1e-5, "maxcor": 20}
        bounds = [(-5.0, 5.0)] * len(parameters)
        found = minimize(
            guarded, parameters, jac=True, method="L-BFGS-B", bounds=bounds, options=options
        )
        parameters = found.x
    if not start.curved:
        return replace(start, parameters=parameters)
    problem.build(parameters)
    centered = (problem.place - problem.place.mean(axis=0))[:, :-1]
    _, sizes, directions = np.linalg.svd(centered, full_matrices=False)
    needed = 1 + int(np.searchsorted(np.cumsum(sizes**2), 0.999 * (sizes**2).sum()))
    projection = np.sqrt(problem.bent)[:, None] * directions[: min(needed, _MOST_DIMENSIONS)].T
    return replace(start, parameters=parameters, projection=projection)


def fit(samples: Samples, tuning: KernelParameters) -> ProcessFit:
    """The posterior mean, given the hyperparameters."""
    problem = _Posterior(samples, tuning)
    dual = problem.clean(tuning.parameters)
    fast, fast_time, slow, slow_time, noise, size = problem.scalars[:6].tolist()
    drift = BiasModel(
        fast, fast_time * tuning.gap, slow, slow_time * tuning.gap, noise + problem.floor
    )
    weights = np.sqrt(problem.linear) * (dual @ problem.mixed(problem.alike))
    member = Regressor(
        tuning.target, drift.offset_free(tuning.gap), _CONSTANT * float(dual.sum()), weights
    )
    if tuning.projection is not None:
        # The last coordinate is a result's age, which is 0 for all that is yet to be estimated.
        projection = np.pad(tuning.projection, ((0, 0), (0, 1)))
        member = replace(
            member, projection=projection, points=problem.place, coefficients=size * dual
        )
    wander = (problem.fast + problem.slow) @ dual
    return ProcessFit(member, problem.values - problem.excess * dual, wander, problem.left_out)
