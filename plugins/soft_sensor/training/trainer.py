"""One training: tune when it is due, test the new tuning against the old, fit, and blend."""

from dataclasses import dataclass, replace
from functools import reduce

import numpy as np

from ...common.arrays import Array
from ...common.errors import TooLittleData
from ..blending import blend_shares, capped_errors, interval_width
from ..inputs.features import FeatureMap, recorded
from ..inputs.samples import InputHistory, Samples, influence_of
from ..model import Backtest, Ensemble, Hyperparameters, SoftSensorModel
from .archive import in_plant_units, rescaled
from .ensemble import fit_ensemble, retrain_network, tune_ensemble

LEAST_RESULTS = 15
MOST_RESULTS = 600
_BACKTEST_LENGTH = 240
_TUNINGS = 12  # while the results are renewed once
_TIE = 1.01  # a new tuning wins a tie, as it has seen more results


@dataclass(frozen=True)
class TrainingOutcome:
    """A trained model, and whether it should replace the one in use."""

    model: SoftSensorModel
    promote: bool
    reason: str
    scores: dict[str, float]
    slopes: Array
    """The mean slope of the estimate by each feature, in the lab's unit."""


@dataclass(frozen=True)
class _Candidate:
    samples: Samples
    tuning: Hyperparameters
    backtest: Backtest
    tried_at: float


@dataclass(frozen=True)
class SoftSensorTrainer:
    """Trains one kind of model. `period` is the least time between rows, in seconds."""

    kind: str
    period: float
    horizon: float

    def train(self, past: InputHistory, current: SoftSensorModel | None) -> TrainingOutcome:
        """A new model. It goes on from `current`, unless that rests on data that are gone."""
        if current is None:
            return self._first(past, "the first model")
        tuning, retracted = current.tuning, _retracted(current.learned, past)
        samples, archive = tuning.samples(past), _only_archive(tuning, retracted, past)
        unseen = ~np.isin(samples.sampled_at, np.setdiff1d(current.learned[:, 0], retracted))
        backtest = current.backtest[~np.isin(current.backtest.sampled_at, retracted)]
        if unseen.any():
            backtest = backtest.joined(current.ensemble.test(samples, unseen))
        refit, shares = _Candidate(samples, tuning, backtest, current.tried_at), current.shares
        if len(retracted) and retracted.min() <= tuning.tuned_until:
            reason = "the model in use had learned a result that no longer counts"
            outcome = self._first(past, reason, archive)
        elif len(samples) < LEAST_RESULTS or unseen.sum() > len(samples) / 2:
            outcome = self._first(past, "most results are new to the model in use")
        elif not np.isin(tuning.feature_map.used, self._feature_map(past, tuning).used).all():
            outcome = self._first(past, "an input of the model in use has no history left", archive)
        elif samples.sampled_at[-1] <= tuning.tuned_until:
            outcome = self._first(past, "the results that were held back are gone")
        else:
            if len(retracted):
                outcome = self._finish(refit, "refitted without a result that no longer counts")
            else:
                outcome = self._refit(past, refit, current, int(unseen.sum()))
            # It carries on the backtest of the model in use, so its error is that of both.
            shares = outcome.model.shares
        shared = backtest[np.isin(backtest.sampled_at, outcome.model.backtest.sampled_at)]
        if len(shared):
            errors = shared.estimates @ shares - shared.values
            outcome.scores["rmse_in_use"] = float(np.sqrt(np.mean(errors**2)))
        return outcome

    def _refit(
        self, past: InputHistory, refit: _Candidate, current: SoftSensorModel, unseen: int
    ) -> TrainingOutcome:
        """Refit with the tuning in use, or challenge it if that is due."""
        reason = f"refitted with the tuning in use; new results: {unseen}"
        waited = int((refit.samples.sampled_at > current.tried_at).sum())
        # With no new result, this training was asked for by a person or the calendar.
        due = not unseen or waited >= max(len(refit.samples) // _TUNINGS, 3)
        if due or self.kind == "neural":
            return self._challenge(past, refit, current.shares, reason, retune=due)
        return self._finish(refit, reason, current.ensemble if unseen <= 2 else None)

    def _challenge(
        self, past: InputHistory, old: _Candidate, shares: Array, refitted: str, *, retune: bool
    ) -> TrainingOutcome:
        """Test a new tuning or network against the one in use, on results that neither has seen."""
        times = old.samples.sampled_at
        untouched = int((times > old.tuning.tuned_until).sum())
        held = min(_held_back(len(times)), untouched)
        if retune:
            tuning = self._tune(past, times[-held], old.tuning)
            new = _Candidate(tuning.samples(past), tuning, old.backtest, float(times[-1]))
        else:
            new = replace(old, tuning=retrain_network(old.samples[:-held], old.tuning))
        trials = [self._trial(each.samples, each.tuning, times[-held]) for each in (new, old)]
        error, error_in_use = _compare(trials[0], trials[1], shares)
        figures = (
            f"RMSE {error:.4g} against {error_in_use:.4g} on the {held} newest results, "
            "which neither had learned"
        )
        # The benefit of the doubt grows once the one in use has missed a tenth of the results.
        missed = untouched - held
        allowed = _TIE + max(missed / len(times) - 0.1, 0.0)
        if error <= error_in_use * _TIE:
            verdict = "better" if error < error_in_use else "as good, within 1 %"
            outcome = self._finish(new, f"{verdict}: {figures}")
        elif error <= error_in_use * allowed:
            outcome = self._finish(new, f"the tuning in use is {missed} results old: {figures}")
        elif self.kind == "neural":
            outcome = replace(self._finish(new, f"worse: {figures}"), promote=False)
        else:
            kept = replace(old, tried_at=new.tried_at)
            outcome = self._finish(kept, f"{refitted}; a new tuning was worse: {figures}")
        scores = {**outcome.scores, "test_rmse": error, "test_rmse_in_use": error_in_use}
        return replace(outcome, scores=scores)

    def _first(
        self, past: InputHistory, reason: str, start: Hyperparameters | None = None
    ) -> TrainingOutcome:
        """Train from nothing. The newest third is estimated before it is learned, as a backtest."""
        times = past.sampled_at[past.covered(self._tolerance(past))]
        if len(times) < LEAST_RESULTS:
            message = f"has {len(times)} of the {LEAST_RESULTS} lab results that it needs"
            if len(times) < len(past.values):
                lacking = len(past.values) - len(times)
                message += f"; {lacking} more have no inputs recorded at their sampling time"
            raise TooLittleData(message)
        tested = min(len(times) // 3, _BACKTEST_LENGTH)
        tuning = self._tune(past, times[-tested], start)
        samples = tuning.samples(past)
        parts = [
            self._trial(samples[: part[-1] + 1], tuning, samples.sampled_at[part[0]])
            for part in np.array_split(np.arange(len(samples))[-tested:], min(tested, 12))
        ]
        backtest = reduce(Backtest.joined, parts)
        tuning = self._tune(past, times[-_held_back(len(times))], tuning)
        first = _Candidate(tuning.samples(past), tuning, backtest, float(times[-1]))
        return self._finish(first, reason)

    def _tolerance(self, past: InputHistory) -> float:
        spacing = max(past.spacing(0.9), self.period)
        return min(max(3 * spacing, self.horizon / 16), 0.7 * self.horizon)

    def _feature_map(self, past: InputHistory, start: Hyperparameters | None) -> FeatureMap:
        """For the inputs that are recorded, and that vary in `past` or in the archive."""
        times = past.sampled_at[past.covered(self._tolerance(past))]
        present = past.present(times)
        if start is not None and start.archive is not None:
            archived = in_plant_units(start.archive, start.feature_map, present.shape[1])
            older = archived[start.archive.sampled_at < times[0], 0]
            present = np.where(recorded(present), np.vstack([older, present]), np.nan)
        return FeatureMap.learn(present, max(past.spacing(), self.period), self.horizon)

    def _tune(
        self, past: InputHistory, before: float, start: Hyperparameters | None
    ) -> Hyperparameters:
        """Tune on the results that were sampled before the given time."""
        tolerance, feature_map = self._tolerance(past), self._feature_map(past, start)
        archive = None
        times = past.sampled_at[past.covered(tolerance)]
        if not len(feature_map.used):
            raise TooLittleData("every input is constant or missing at the sampling times")
        if start is not None and start.archive is not None:
            archived = in_plant_units(start.archive, start.feature_map, past.table.shape[1])
            archive = rescaled(start.archive, archived, feature_map)
        samples = Samples.pair(past, feature_map, tolerance)[times < before]
        return tune_ensemble(self.kind, samples, archive, feature_map, tolerance, start)

    def _trial(self, samples: Samples, tuning: Hyperparameters, first: float) -> Backtest:
        """Fit to the results before `first`, and estimate the others."""
        tested = samples.sampled_at >= first
        return fit_ensemble(self.kind, samples[~tested], tuning).test(samples, tested)

    def _finish(
        self, candidate: _Candidate, reason: str, before: Ensemble | None = None
    ) -> TrainingOutcome:
        samples, tuning = candidate.samples, candidate.tuning
        backtest = candidate.backtest[-_BACKTEST_LENGTH:]
        ensemble = fit_ensemble(self.kind, samples, tuning, before)
        shares = blend_shares(backtest)
        slopes = _slopes(ensemble, shares, samples[-100:])
        learned = np.column_stack([samples.sampled_at, samples.values, samples.censored])
        model = SoftSensorModel(
            tuning,
            ensemble,
            backtest,
            shares,
            interval_width(backtest, shares),
            influence_of(samples.features, slopes),
            learned,
            candidate.tried_at,
        )
        scores = {"results": float(len(samples))}
        if len(backtest.values):
            errors = backtest.estimates @ shares - backtest.values
            scores["rmse"] = float(np.sqrt(np.mean(errors**2)))
            scores["mae"] = float(np.mean(np.abs(errors)))
        return TrainingOutcome(model, True, reason, scores, slopes)


def _held_back(results: int) -> int:
    return min(max(results // 6, 3), 24)


def _retracted(learned: Array, past: InputHistory) -> Array:
    """The sampling times of learned results that have since been rejected or corrected."""
    if len(past.values) >= MOST_RESULTS:
        # Older ones have only left the window.
        learned = learned[learned[:, 0] >= past.sampled_at[0]]
    if not len(past.values):
        return learned[:, 0]
    now = np.column_stack([past.sampled_at, past.values, past.censored])
    rows = np.minimum(past.sampled_at.searchsorted(learned[:, 0]), len(now) - 1)
    gone: Array = learned[(now[rows] != learned).any(axis=1), 0]
    return gone


def _only_archive(
    tuning: Hyperparameters, retracted: Array, past: InputHistory
) -> Hyperparameters | None:
    """What a fresh start must not lose: archived results that the window no longer reaches."""
    if tuning.archive is None or len(past.values) < MOST_RESULTS:
        return None
    kept = tuning.archive[~np.isin(tuning.archive.sampled_at, retracted)]
    return replace(tuning, kernels={}, archive=kept) if len(kept) > 1 else None


def _compare(new: Backtest, old: Backtest, shares: Array) -> tuple[float, float]:
    """The RMSE of both on the results that they share."""
    _, in_new, in_old = np.intersect1d(new.sampled_at, old.sampled_at, return_indices=True)
    if not len(in_new):
        return 0.0, 0.0
    estimates = np.column_stack([new.estimates[in_new] @ shares, old.estimates[in_old] @ shares])
    errors = np.sqrt((capped_errors(new.values[in_new], estimates) ** 2).mean(axis=0))
    return float(errors[0]), float(errors[1])


def _slopes(ensemble: Ensemble, shares: Array, samples: Samples) -> Array:
    total = np.zeros(samples.flat.shape[1])
    level = float(np.median(samples.values))
    for share, member in zip(shares, ensemble.members.values(), strict=True):
        if share:
            unit = member.target.unit_at(level)
            total += share * unit * member.mean_slopes(samples.flat, samples.last_lab)
    return total
