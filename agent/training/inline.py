"""Training between two scans, for a replay and for `Bench`, which have no historian."""

from collections.abc import Callable
from dataclasses import replace
from typing import TypeVar

from ..errors import SidecutError
from ..sdk import NotReady, State, Trained
from ..sdk.storage import as_stored
from .promotion import Merits, objection
from .schedule import Outcome, TrainingSchedule

T = TypeVar("T")
Fit = Callable[[State | None], Trained]
"""Trains on all that is known, given the current model."""


def storable(model: State, store: Callable[[State], T]) -> T:
    try:
        return store(model)
    except TypeError as error:
        raise SidecutError(f"the model cannot be stored: {error}") from error


class InlineTrainer:
    """Of one plugin."""

    def __init__(self, schedule: TrainingSchedule, *, closed_loop: bool) -> None:
        self.schedule = schedule
        self.promoted: Trained | None = None
        self.version = 0
        self.trouble = ""
        """Why the last training gave no model that was needed."""
        self._closed_loop = closed_loop
        self._trained_at: float | None = None

    @property
    def model(self) -> State | None:
        """A copy of the promoted one."""
        return None if self.promoted is None else as_stored(self.promoted.model)

    def run_if_due(self, now: float, fit: Fit, *, refused: bool = False) -> bool:
        """Whether there is a new model to adopt. `refused` says that the last one was not."""
        age = None if self._trained_at is None else now - self._trained_at
        has_model = self.promoted is not None and not refused
        trigger = self.schedule.take(now, has_model=has_model, age=age)
        if trigger is None:
            return False
        outcome: Outcome
        try:
            trained = self.record(now, fit(self.model), asked=False)
        except NotReady as waiting:
            outcome, self.trouble = "not ready", f"not trained: {waiting}"
        except SidecutError as error:
            outcome, self.trouble = "failed", f"training failed: {error}"
        else:
            outcome = "promoted" if trained.promote else "rejected"
        self.schedule.ended(now, trigger, outcome)
        return outcome == "promoted"

    def record(self, now: float, trained: Trained, *, asked: bool) -> Trained:
        """Take a training's result as the historian would store it."""
        trained = replace(trained, model=storable(trained.model, as_stored))
        before = Merits(self.promoted.scores, self.promoted.dropped) if self.promoted else None
        held = ""
        if trained.promote and self._closed_loop and not asked:
            held = objection(Merits(trained.scores, trained.dropped), before)
        if held:
            trained = replace(trained, promote=False, reason=f"held back: {held}")
        self.version, self._trained_at = self.version + 1, now
        self.promoted = trained if trained.promote else self.promoted
        needed = not trained.promote and (bool(held) or self.promoted is None)
        self.trouble = f"its model was not promoted: {trained.reason}" if needed else ""
        return trained
