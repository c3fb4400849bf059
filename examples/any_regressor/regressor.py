"""An estimator that wraps any scikit-learn regressor and retrains on each lab result.

A fitted regressor could be stored only as a pickle, which sidecut does not take. So the stored
model is the table it was fitted on, and `adopt` fits it again. That happens between two scans:
choose a regressor that fits in well under a scan period.
"""

from typing import Any

import numpy as np
from sklearn.base import BaseEstimator
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from sidecut.agent.sdk import (
    Duration,
    Estimator,
    History,
    Lab,
    NotReady,
    Outputs,
    Scan,
    Settings,
    State,
    Tag,
    Trained,
    Window,
    load_class,
)

FEWEST_RESULTS = 12


class RegressorSettings(Settings):
    inputs: list[Tag]
    """The tags to estimate from."""
    lab: Lab
    """The property to estimate."""
    regressor: str = "sklearn.linear_model:Ridge"
    """Any scikit-learn regressor, as "module:Class"."""
    parameters: dict[str, Any] = {}  # noqa: RUF012 (pydantic copies it)
    """Its arguments."""
    average_over: Duration = 1800.0
    """Each result is paired with the inputs' means over this time before its sampling."""


class Regressor(Estimator[RegressorSettings]):
    """A lab property from the present inputs, by a regressor of your choice."""

    def setup(self) -> None:
        self.kind = load_class(self.settings.regressor, self.folder, BaseEstimator)
        self.kind(**self.settings.parameters)  # So that `sidecut check` finds a wrong argument.
        self.fitted: Any = None

    def step(self, scan: Scan) -> Outputs:
        if self.fitted is None:
            raise NotReady(f"waiting for a model, which needs {FEWEST_RESULTS} lab results")
        row = [scan[tag] for tag in self.settings.inputs]
        return {"value": float(np.ravel(self.fitted.predict([row]))[0])}

    def training(self) -> Window:
        return Window(labs=500, lead=self.settings.average_over)

    def train(self, history: History, current: State | None) -> Trained:
        table = history.matrix(self.settings.inputs)
        complete = ~np.isnan(table).any(axis=1)
        rows, values = [], []
        for lab in history.labs:
            age = lab.sampled_at - history.times
            before = complete & (age >= 0) & (age <= self.settings.average_over)
            if before.any() and not lab.censored:
                rows.append(table[before].mean(axis=0))
                values.append(lab.value)
        if len(values) < FEWEST_RESULTS:
            raise NotReady(f"{len(values)} of {FEWEST_RESULTS} lab results have inputs")
        inputs, targets = np.array(rows), np.array(values)

        # Judged on the newest quarter, by a fit that has not seen it.
        split = len(targets) * 3 // 4
        predicted = np.ravel(self.fit(inputs[:split], targets[:split]).predict(inputs[split:]))
        error = float(np.sqrt(np.mean((predicted - targets[split:]) ** 2)))
        of_mean = float(np.sqrt(np.mean((targets[:split].mean() - targets[split:]) ** 2)))
        return Trained(
            {"inputs": inputs, "targets": targets},
            promote=error <= of_mean,
            reason=f"RMSE {error:.3g} on unseen results, where their mean gives {of_mean:.3g}",
            scores={"RMSE": error},
        )

    def adopt(self, model: State) -> None:
        self.fitted = self.fit(model["inputs"], model["targets"])

    def fit(self, inputs: np.ndarray, targets: np.ndarray) -> Any:
        regressor = self.kind(**self.settings.parameters)
        if regressor.get_params().get("random_state", 0) is None:
            regressor.set_params(random_state=0)  # The same table must give the same model.
        return make_pipeline(StandardScaler(), regressor).fit(inputs, targets)
