"""The evolving Takagi-Sugeno model: rules and their parameters are learned sample by sample."""

from collections.abc import Mapping
from copy import copy
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..common.arrays import Array
from ..common.versions import check_version
from .clustering import Clustering, cluster
from .criteria import Criterion, Moments, judge, redundant
from .least_squares import LeastSquaresFit, fit_global, fit_local, update
from .rules import RuleBase, extended

VERSION = 1
MAX_PARAMETERS = 600  # for each output; the time of a step grows with its square
FAR = 8.0  # standard deviations from the mean beyond which a value is a spike, unless it lasts
_LASTING = 4  # samples
_FEWEST_FOR_SPIKES = 20  # samples; before that the deviation is no yardstick
_LEARNING_RATE = 0.2  # of centres and radii; below 1, a normalised step cannot overshoot
_SAMPLES_PER_PARAMETER = 5
_WORTHWHILE = 0.99  # a change of the rules must bring the cross-validated error below this part
_RESCALE = 1.15  # a deviation must grow this much before a new scale is worth a batch fit
_RECENT = 50  # samples in the running mean of the squared error
_PRUNE_EVERY = 20  # samples
_RARE = 0.01  # of the samples; the simplified algorithm prunes such a rule, so a new one gets more
_STORED = {
    "inputs": "inputs",
    "_origin": "_origin",
    "_scale": "_scale",
    "_foci": "_foci",
    "_radii": "_radii",
    "_population": "_population",
    "_covariance": "_covariance",
    "_samples": "_samples",
    "_owners": "_owners",
    "_far_for": "_far_for",
    "_recent_error": "_recent_error",
    "_next_change": "_next_change",
    "_refusals": "_refusals",
    "_stretching": "_stretching",
}
"""The stored keys, which never change, and the attribute of `EvolvingModel` that each holds."""


@dataclass(frozen=True)
class Options:
    """How a model evolves. The `ets` plugin's settings of the same names explain them."""

    criterion: Criterion = "F"
    local: bool = False
    radius: float = 1.0
    adaptive_radii: bool = True
    max_rules: int = 64
    tolerance: float = 0.025
    forgetting: float = 0.995
    memory: int = 1500
    """Samples kept for fitting again when the rules change, shared evenly among the rules."""


class EvolvingModel:
    """Predicts y from x, both in plant units. Call `predict`, then `learn`.

    Between changes of the rules, the consequents follow by recursive least squares. A change
    alters every rule's weight in every past sample, so the consequents are then fitted again to
    the remembered samples, and a new rule is kept only if it lowers their cross-validated error.
    """

    def __init__(self, inputs: int, outputs: int = 1, options: Options | None = None) -> None:
        self.options = options or Options()
        self.inputs = inputs
        size = inputs + outputs
        self.moments = Moments(0, np.zeros(size), np.zeros(size))
        self._origin = np.zeros(size)
        # Infinite for a value that has not varied yet, which scales it to 0.
        self._scale = np.full(size, np.inf)
        # The centres in plant units, outputs included; `_rules` has them scaled.
        self._foci: Array = np.empty((0, size))
        self._radii: Array = np.empty((0, inputs))
        self._population: Array = np.empty(0)
        self._rules = self._rule_base(self._foci, self._radii)
        self._covariance = np.empty((0, 0))
        self._samples = np.empty((0, size))
        self._owners = np.empty(0, dtype=np.intp)
        self._far_for = np.zeros(size)
        self._recent_error = 1.0
        self._next_change = 0
        self._refusals = 0
        self._stretching = 1.2

    def __len__(self) -> int:
        return len(self._foci)

    @property
    def rules(self) -> RuleBase:
        """The rules in plant units."""
        return self._rules.rescaled(self._origin, self._spread())

    def predict(self, x: Array) -> Array:
        """y (..., outputs) for x (..., inputs); NaN before the first sample."""
        n = self.inputs
        if not len(self):
            return np.full((*x.shape[:-1], len(self._origin) - n), np.nan)
        scaled = self._rules.predict((x - self._origin[:n]) / self._scale[:n])
        return self._origin[n:] + self._spread()[n:] * scaled

    def is_far(self, x: Array) -> bool:
        """Whether x lies far outside all that was learned."""
        return bool((abs(x - self._origin[: self.inputs]) > FAR * self._scale[: self.inputs]).any())

    def seed(self, x: Array, y: Array, method: Clustering) -> None:
        """Start from the clusters of a batch of samples, and learn those."""
        samples = np.hstack([x, y])
        self.moments = Moments(len(samples), samples.mean(0), samples.var(0))
        self._rescale()
        limit = self._rule_limit()
        centres, radii = cluster(self._scaled(samples), method, limit, self.options.radius)
        self._foci = self._origin + self._spread() * centres
        self._radii = radii[:, : self.inputs]
        self._population = np.full(len(centres), len(samples) / len(centres))
        self._samples = samples
        self._refit()
        kept = np.linspace(0, len(samples) - 1, min(len(samples), self.options.memory)).astype(int)
        self._samples, self._owners = samples[kept], self._owners[kept]

    def learn(self, x: Array, y: Array) -> None:
        """Learn one sample. One that is not finite, or a spike, is ignored."""
        sample = np.concatenate([x, y])
        # The bound keeps squares finite.
        if not (abs(sample) < 1e100).all() or self._is_spike(sample):
            return
        self.moments.add(sample)
        if not len(self):
            self._foci, self._population = sample[None].copy(), np.zeros(1)
            self._radii = np.full((1, self.inputs), self.options.radius)
            self._rules = self._rule_base(self._foci, self._radii)
        scaled = self._scaled(sample)
        x, y = scaled[: self.inputs], scaled[self.inputs :]
        distances = np.linalg.norm(self._rules.offsets(x), axis=-1)
        self._remember(sample, int(np.argmin(distances)))
        if self._rescale():
            self._refit()
            return
        error = y - self._rules.predict(x)
        square = float(np.mean(error**2))
        self._recent_error += (square - self._recent_error) / _RECENT
        self._update(x, y, error)
        if self.moments.count >= self._next_change:
            self._evolve(sample, distances, square)

    def stored(self) -> dict[str, Any]:
        """All that it has learned, as numbers and arrays."""
        moments = self.moments
        return {
            "version": VERSION,
            "plain": {key: copy(getattr(self, name)) for key, name in _STORED.items()},
            "moments": {"count": moments.count, "mean": moments.mean, "variance": moments.variance},
            "consequents": self._rules.consequents.copy(),
        }

    @classmethod
    def from_stored(cls, stored: Mapping[str, Any], options: Options) -> "EvolvingModel":
        check_version(stored, VERSION, "model")
        model = cls(stored["plain"]["inputs"], 1, options)
        for key, name in _STORED.items():
            setattr(model, name, stored["plain"][key])
        model.moments = Moments(*(stored["moments"][key] for key in ("count", "mean", "variance")))
        model._rules = model._rule_base(model._foci, model._radii)
        model._rules.consequents = stored["consequents"]
        return model

    def _scaled(self, samples: Array) -> Array:
        return np.asarray((samples - self._origin) / self._scale)

    def _spread(self) -> Array:
        return np.where(np.isfinite(self._scale), self._scale, 0.0)

    def _is_spike(self, sample: Array) -> bool:
        far = abs(sample - self.moments.mean) > FAR * self._scale
        self._far_for = (self._far_for + 1) * far
        return self.moments.count > _FEWEST_FOR_SPIKES and bool(
            (far & (self._far_for < _LASTING)).any()
        )

    def _rescale(self) -> bool:
        """The scale only grows: a quiet spell must not make noise look like an operating range."""
        deviation = np.sqrt(self.moments.variance)
        deviation[deviation <= 1e-12 * abs(self.moments.mean)] = 0
        if self.moments.count > 1 and (deviation <= _RESCALE * self._spread()).all():
            return False
        spread = np.maximum(deviation, self._spread())
        self._origin, self._scale = self.moments.mean, np.where(spread > 0, spread, np.inf)
        return True

    def _remember(self, sample: Array, rule: int) -> None:
        self._population[rule] += 1
        if len(self._samples) < self.options.memory:
            self._samples = np.vstack([self._samples, sample])
            self._owners = np.append(self._owners, rule)
            return
        # The oldest sample of the best supplied rule goes, so other regions outlast a quiet spell.
        oldest = int(np.argmax(self._owners == np.argmax(np.bincount(self._owners))))
        for store, newest in ((self._samples, sample), (self._owners, rule)):
            store[oldest:-1] = store[oldest + 1 :]
            store[-1] = newest

    def _update(self, x: Array, y: Array, error: Array) -> None:
        rules, forgetting, n = self._rules, self.options.forgetting, self.inputs
        if self.options.adaptive_radii:
            by_centre, by_radius = rules.premise_gradients(x)
            rate = _LEARNING_RATE / (1 + np.sum(by_centre**2) + np.sum(by_radius**2))
            self._foci[:, :n] += rate * (by_centre @ error) * self._spread()[:n]
            self._radii = self._bounded(self._radii + rate * (by_radius @ error))
            rules.centres, rules.radii = self._scaled(self._foci)[:, :n], self._radii
        if self.options.local:
            for rule, weight in enumerate(rules.weights(x)):
                if weight > 1e-4:
                    root, theta = np.sqrt(weight), rules.consequents[rule]
                    keep = 1 - weight * (1 - forgetting)
                    update(theta, self._covariance[rule], root * extended(x), root * y, keep)
        else:
            theta = rules.consequents.reshape(-1, len(y))
            update(theta, self._covariance, rules.regressors(x), y, forgetting)
            rules.consequents = theta.reshape(rules.consequents.shape)

    def _evolve(self, sample: Array, distances: Array, square: float) -> None:
        potentials = self.moments.potential(self._foci, self._scale)
        potential = float(self.moments.potential(sample, self._scale))
        verdict = judge(self.options.criterion, potential, potentials, distances)
        needed = square > self._recent_error > self.options.tolerance**2
        if verdict == "replace":
            foci = self._foci.copy()
            foci[np.argmin(distances)] = sample
            self._attempt(foci, self._radii, self._population)
        elif verdict == "add" and needed and len(self) < self._rule_limit():
            self._attempt(
                np.vstack([self._foci, sample]),
                np.vstack([self._radii, self._radii[np.argmin(distances)]]),
                np.append(self._population, 2 * _RARE * self.moments.count),
            )
        elif self.moments.count % _PRUNE_EVERY == 0:
            self._prune(potentials)

    def _prune(self, potentials: Array) -> None:
        rule = redundant(self._rules.centres, self._radii, potentials)
        rarest = int(np.argmin(self._population))
        if len(self) > self.options.max_rules:
            rule = rarest
        elif self.options.criterion == "simplified":
            rule = rarest if self._population[rarest] < _RARE * self._population.sum() else None
        if rule is not None:
            self._foci, self._radii, self._population = (
                np.delete(part, rule, axis=0)
                for part in (self._foci, self._radii, self._population)
            )
            self._refit()

    def _rule_limit(self) -> int:
        parameters = min(MAX_PARAMETERS, self.moments.count // _SAMPLES_PER_PARAMETER)
        return max(1, min(self.options.max_rules, parameters // (self.inputs + 1)))

    def _bounded(self, radii: Array) -> Array:
        return np.clip(radii, self.options.radius / 4, self.options.radius * 2)

    def _attempt(self, foci: Array, radii: Array, population: Array) -> None:
        rules = self._rule_base(foci, radii)
        fit = self._fit(rules)
        self._refusals += 1
        present = self._fit(self._rules).error
        if fit.error < _WORTHWHILE * present:
            self._recent_error *= fit.error / present
            self._foci, self._radii, self._population = foci, radii, population
            self._install(rules, fit)
            self._refusals, present = 0, fit.error
        if self.options.adaptive_radii:
            self._scale_radii(present)
        # Each attempt costs two fits, so they become rare once the rules have settled.
        self._next_change = self.moments.count + min(10 + self._refusals**2, 500)

    def _scale_radii(self, error: float) -> None:
        """Try all radii wider or narrower at once, which the gradient is slow to find."""
        radii = self._bounded(self._radii * self._stretching)
        rules = self._rule_base(self._foci, radii)
        fit = self._fit(rules)
        if fit.error < _WORTHWHILE * error:
            self._radii = radii
            self._recent_error *= fit.error / error
            self._install(rules, fit)
        else:
            self._stretching = 1 / self._stretching

    def _refit(self) -> None:
        rules = self._rule_base(self._foci, self._radii)
        self._install(rules, self._fit(rules))

    def _rule_base(self, foci: Array, radii: Array) -> RuleBase:
        n = self.inputs
        consequents = np.zeros((len(foci), n + 1, foci.shape[1] - n))
        cauchy = self.options.criterion == "simplified"
        return RuleBase(np.arange(n), self._scaled(foci)[:, :n], radii, consequents, cauchy)

    def _fit(self, rules: RuleBase) -> LeastSquaresFit:
        x, y = np.hsplit(self._scaled(self._samples), [self.inputs])
        if self.options.local:
            return fit_local(extended(x), rules.weights(x), y)
        return fit_global(rules.regressors(x), y, len(rules))

    def _install(self, rules: RuleBase, fit: LeastSquaresFit) -> None:
        self._rules = replace(rules, consequents=fit.parameters.reshape(rules.consequents.shape))
        self._covariance = fit.covariance
        offsets = rules.offsets(self._scaled(self._samples)[:, : self.inputs])
        self._owners = np.argmin((offsets**2).sum(-1), axis=-1)
