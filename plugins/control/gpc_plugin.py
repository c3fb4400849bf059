"""The `gpc` plugin."""

from typing import Annotated, Self

import numpy as np
from pydantic import Field, model_validator

from sidecut.agent.sdk import Duration, Settings, Tag, Window

from ..common.arrays import Array
from .gpc_base_plugin import PredictivePlugin, PredictiveSettings
from .models.linear import MAX_STATES, LinearPredictor, StateSpaceModel, Transfer, lags_in_series
from .mpc.tuning import (
    GIVEN_MODEL_DRIFT,
    GIVEN_MODEL_SUPPRESSION,
    RESPONSE_SCANS,
    balanced_scales,
    choose_tuning,
)

MAX_DEAD_TIME = 150  # in scans; the horizon has to reach past it

Coefficients = Annotated[list[float], Field(min_length=1, max_length=MAX_STATES)]
Matrix = Annotated[list[Coefficients], Field(min_length=1, max_length=MAX_STATES)]


class Response(Settings):
    """How one cv answers one input. Give `gain`, or `step`, or `a` and `b`."""

    cv: Tag
    """One of `cvs`."""
    input: Tag
    """One of `mvs` or `disturbances`."""
    dead_time: Duration = 0.0
    """Rounded to whole scans. At 0, a move shows in the next scan."""
    gain: float | None = None
    """The final change of the cv for a unit step."""
    time_constants: list[Annotated[Duration, Field(gt=0)]] = Field(
        default_factory=list, max_length=4
    )
    """With `gain`: first-order lags in series."""
    step: Coefficients | None = None
    """The change of the cv 1, 2, … scans after a unit step, until it has settled."""
    a: Coefficients | None = None
    """CARIMA: a₀ y(k) + a₁ y(k−1) + … = b₀ u(k−1) + b₁ u(k−2) + …, with k in scans."""
    b: Coefficients | None = None
    """See `a`."""

    @model_validator(mode="after")
    def _one_form(self) -> Self:
        forms = sum(form is not None for form in (self.gain, self.step, self.a))
        if forms != 1 or (self.a is None) != (self.b is None):
            raise ValueError("give either gain, or step, or both a and b")
        if self.time_constants and self.gain is None:
            raise ValueError("time_constants goes with gain")
        if self.a and self.a[0] == 0:
            raise ValueError("the first coefficient of a cannot be 0")
        return self

    def polynomials(self, period: float) -> tuple[Array, Array]:
        """a and b, without the dead time."""
        if self.a and self.b:
            a, b = np.array(self.a) / self.a[0], np.array(self.b) / self.a[0]
        elif self.step:
            a, b = np.ones(1), np.diff(self.step, prepend=0)
        else:
            a, b = lags_in_series(self.gain or 0, [time / period for time in self.time_constants])
        return a, b


class StateSpace(Settings):
    """x(k+1) = a x(k) + b u(k), y(k) = c x(k), with k in scans."""

    a: Matrix
    """A list of rows, one row and one column for each state."""
    b: Matrix
    """One column for each mv, then one for each measured disturbance."""
    c: Matrix
    """One row for each cv."""
    dead_times: dict[Tag, Duration] = Field(default_factory=dict)
    """By input, rounded to whole scans."""


class GpcSettings(PredictiveSettings):
    responses: list[Response] = Field(default_factory=list)
    """The model, pair by pair. A pair that is left out has no effect."""
    state_space: StateSpace | None = None
    """The model as matrices. With neither this nor `responses`, it is identified from history."""

    @model_validator(mode="after")
    def _check_model(self) -> Self:
        inputs = [*self.mvs, *self.disturbances]
        if self.responses and self.state_space:
            raise ValueError("give responses or state_space, not both")
        pairs = [(response.cv, response.input) for response in self.responses]
        for cv, name in pairs:
            if cv not in self.cvs or name not in inputs:
                raise ValueError(
                    f"responses: cv {cv} must be in cvs, and input {name} in mvs or disturbances"
                )
            if pairs.count((cv, name)) > 1:
                raise ValueError(f"responses: that of {cv} to {name} is given twice")
        if model := self.state_space:
            states = len(model.a)
            shapes = {
                "a": (states, states),
                "b": (states, len(inputs)),
                "c": (len(self.cvs), states),
            }
            for key, (rows, columns) in shapes.items():
                if [len(row) for row in getattr(model, key)] != [columns] * rows:
                    raise ValueError(
                        f"state_space.{key} must have {rows} rows of {columns} numbers"
                    )
            for name in model.dead_times:
                if name not in inputs:
                    raise ValueError(
                        f"state_space.dead_times: {name} is not in mvs or disturbances"
                    )
        return self


class Gpc(PredictivePlugin[GpcSettings]):
    """Linear multivariable predictive control, with hard limits on mvs and soft limits on cvs.

    The model is given here, or identified from a plant test in the historian. Outputs: each mv,
    `<mv>_limit`, `<cv>_setpoint`, `<cv>_ahead_<k>` and, with soft limits, `<cv>_limit`.
    """

    def setup(self) -> None:
        super().setup()
        settings = self.settings
        self._given = bool(settings.responses or settings.state_space)
        if not self._given:
            return
        model, mvs = self._linear_model(), len(settings.mvs)
        responses = model.step_responses(RESPONSE_SCANS)
        for cv, effects in zip(settings.cvs, responses.transpose(1, 0, 2), strict=True):
            if not effects[:, :mvs].any():
                raise ValueError(f"in the model no mv has an effect on {cv}")
        if settings.imc_filter is not None and not model.stable:
            raise ValueError("imc_filter needs a stable model; this one integrates or is unstable")
        tuning = choose_tuning(
            responses[None],
            *balanced_scales(responses, mvs),
            mvs,
            GIVEN_MODEL_SUPPRESSION,
            settings.horizon,
            settings.control_horizon,
        )
        scans = max([tuning.horizon, *settings.record_ahead])
        drift = GIVEN_MODEL_DRIFT * settings.observer_speed
        self.install(LinearPredictor(model, scans, tuning.settling, drift), tuning)

    def training(self) -> Window | None:
        return None if self._given else super().training()

    def _linear_model(self) -> StateSpaceModel:
        settings, period = self.settings, self.period
        inputs = [*settings.mvs, *settings.disturbances]
        # A readback has acted since the last scan; a disturbance that is read now has yet to.
        waits = {name: int(name in settings.disturbances) for name in inputs}
        if given := settings.state_space:
            delays = [
                waits[name] + _scans(given.dead_times.get(name, 0), period) for name in inputs
            ]
            a, b, c = (np.array(matrix) for matrix in (given.a, given.b, given.c))
            return StateSpaceModel.from_matrices(a, b, c, delays)
        transfers = []
        for response in settings.responses:
            a, b = response.polynomials(period)
            b = np.pad(b, (waits[response.input] + _scans(response.dead_time, period), 0))
            transfers.append(
                Transfer(settings.cvs.index(response.cv), inputs.index(response.input), a, b)
            )
        return StateSpaceModel.from_transfers(transfers, len(settings.cvs), len(inputs))


def _scans(dead_time: float, period: float) -> int:
    scans = round(dead_time / period)
    if scans > MAX_DEAD_TIME:
        raise ValueError(
            f"a dead time of {scans} scans is beyond the limit of {MAX_DEAD_TIME}: use a longer "
            "scan period"
        )
    return scans
