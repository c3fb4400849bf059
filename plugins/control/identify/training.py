"""Training a plant's model from its test, checking it, and showing it."""

from collections.abc import Sequence
from typing import TypeAlias

import numpy as np

from sidecut.agent.sdk import Trained

from ...common.arrays import Array
from ...common.errors import TooLittleData
from ...common.lags import complete_rows, lagged
from ..models.narx import NarxPredictor
from ..models.plant_model import Identified, PlantModel
from ..mpc.gpc import GpcTuning
from ..mpc.tuning import RESPONSE_SCANS, response_time
from .identification import MAX_DELAY, design, fit, identify

_POINTS = 41  # operating points that are kept of the test
_REALIGNED = 0.8  # a shifted stretch must bring its error below this part of itself
_WORSE = 1.3  # a margin, as the current model may have been fitted to the very rows of the check
_USEFUL = 0.9  # of the error of assuming no change
_RESTLESS = 0.1  # an mv's median move over its RMS move; in a test of held steps it is 0
_INSTANT, _STRONG = 0.8, 0.2  # an effect's part in its own row, and its size in deviations
_SHOWN_SCANS = (1, 2, 5, 10, 20, 50, 100, 200)
ReportRows: TypeAlias = list[dict[str, float | str]]


def output_table(table: Array, output: int, outputs: int) -> Array:
    """From all cvs and inputs, one cv and the inputs."""
    return table[:, [output, *range(outputs, table.shape[1])]]


def identify_plant(
    table: Array, cvs: Sequence[str], mvs: int, max_rules: int
) -> tuple[PlantModel, Array]:
    """The model of a table of cvs, then inputs; and that table with its stretches aligned."""

    def identify_all() -> list[Identified]:
        outputs = [identify(output_table(table, i, len(cvs)), max_rules) for i in range(len(cvs))]
        for cv, output in zip(cvs, outputs, strict=True):
            if not np.isin(output.equation.terms[:, 0], np.arange(mvs) + 1).any():
                raise ValueError(
                    f"the history shows no effect of any mv on {cv}: use larger steps or, if the "
                    f"dead time is over {MAX_DELAY} scans, a longer scan period"
                )
        return outputs

    outputs = identify_all()
    if (aligned := _aligned(table, outputs, mvs)) is not table:
        table = aligned
        outputs = identify_all()
    points = []
    for index, output in enumerate(outputs):
        equation = output.equation
        x = lagged(equation.scaled(output_table(table, index, len(cvs))), equation.terms)
        x = x[complete_rows(x)]
        ranks = ((np.arange(_POINTS) + 0.5) / _POINTS * len(x)).astype(int)
        points.append(x[np.argsort(x[:, 0])[ranks]])
    return PlantModel(outputs, points, mvs), table


def _aligned(table: Array, outputs: list[Identified], mvs: int) -> Array:
    """Imported and recorded stretches can differ by one row in when they show a move."""
    gaps = np.flatnonzero(np.isnan(table).all(axis=1))
    count, parts, changed = len(outputs), [], False

    def error(part: Array) -> float:
        total = 0.0
        for index, item in enumerate(outputs):
            psi, y = design(item.equation, output_table(part, index, count), item.prefilter)
            squares = (y[:, 0] - psi @ item.equation.rules.consequents.ravel()) ** 2
            total += squares.mean() / item.error if len(y) else np.inf
        return total

    for part in np.split(table, gaps) if len(gaps) else ():
        best, lowest = part, _REALIGNED * error(part)
        for shift in (-1, 1) if len(part) > 100 else ():
            moved = part.copy()
            moved[:, count : count + mvs] = np.roll(part[:, count : count + mvs], shift, axis=0)
            moved[0 if shift > 0 else -1] = np.nan
            if (found := error(moved)) < lowest:
                best, lowest, changed = moved, found, True
        parts.append(best)
    return np.vstack(parts) if changed else table


def judge(
    model: PlantModel,
    table: Array,
    current: PlantModel | None,
    tuning: GpcTuning,
    cvs: Sequence[str],
    inputs: Sequence[str],
) -> Trained:
    """Score the model on a fifth of the rows, with parameters fitted to the other rows."""
    held_out = np.arange(len(table)) * 10 // len(table) % 5 == 3
    rest = np.where(held_out[:, None], np.nan, table)
    refitted = [
        fit(output.equation, output_table(rest, index, len(cvs)), output.prefilter).equation
        for index, output in enumerate(model.outputs)
    ]
    horizon = tuning.settling
    errors, unchanged = _forecast_errors(
        model.predictor(refitted, horizon), table, held_out, horizon
    )
    promote, reason = True, f"it predicts {horizon} scans ahead on rows that it was not fitted to"
    if current is not None:
        rival = current.predictor(current.equations, horizon)
        if np.mean(errors / _forecast_errors(rival, table, held_out, horizon)[0]) > _WORSE:
            promote, reason = False, "the current model predicts the same rows better"
    for cv, error, baseline in zip(cvs, errors, unchanged, strict=True):
        if not error < _USEFUL * baseline:
            promote = False
            reason = (
                f"it predicts {cv} hardly better than assuming no change: the plant test needs "
                "larger or more steps, or a disturbance is missing from `disturbances`"
            )
    fits: ReportRows = [
        {
            "cv": cv,
            "rules": len(equation.rules),
            "over": ", ".join([cv, *inputs][c] for c in equation.terms[equation.rules.premises, 0]),
            "own lags": equation.order,
            f"RMSE {horizon} scans ahead": float(error),
            "assuming no change": float(baseline),
        }
        for cv, equation, error, baseline in zip(cvs, refitted, errors, unchanged, strict=True)
    ]
    chosen: ReportRows = [{"horizon": tuning.horizon, "control_horizon": tuning.control_horizon}]
    title = "Step responses: change of the cv for a unit step, after so many scans"
    tables = {"Fit": fits, title: _steps(model, tuning, cvs, inputs), "Tuning, in scans": chosen}
    scores = {f"rmse_{cv}": float(error) for cv, error in zip(cvs, errors, strict=True)}
    scores["rules"] = float(sum(len(equation.rules) for equation in refitted))
    return Trained(model.stored(), promote, reason, scores, tables)


def refuse_feedback(
    model: PlantModel, table: Array, cvs: Sequence[str], mvs: Sequence[str]
) -> None:
    """Raise ValueError if the model is of a controller that was running, not of the plant.

    Rows of a loop in automatic fit the inverse of its controller perfectly, and that has the wrong
    sign. It shows as an mv that never rests, with its whole effect in its own row.
    """
    steps = abs(np.diff(table[:, len(cvs) : len(cvs) + len(mvs)], axis=0))
    restless = np.nanmedian(steps, axis=0) > _RESTLESS * np.sqrt(np.nanmean(steps**2, axis=0))
    for cv, equation, points in zip(cvs, model.equations, model.points, strict=True):
        responses = np.median(equation.step_responses(points, RESPONSE_SCANS), axis=0)
        sizes = abs(responses * equation.scale[1:] / equation.scale[0])
        for index in np.flatnonzero(restless).tolist():
            size = sizes[:, index]
            if size[0] > _INSTANT * size[-1] and size.max() > _STRONG:
                raise ValueError(
                    f"{mvs[index]} seems to follow {cv} in the history, as under a controller, so "
                    "a model could have the wrong sign: run a plant test with that loop in manual "
                    "and with steps that are held"
                )


def _forecast_errors(
    predictor: NarxPredictor, table: Array, held_out: Array, horizon: int
) -> tuple[Array, Array]:
    """Each cv's RMSE at the horizon with the inputs known, and that of assuming no change."""
    outputs, inputs = np.hsplit(table, [predictor.outputs])
    complete = complete_rows(table)
    warm_up = max(20, predictor.depth + 10)
    watched = np.convolve(held_out, np.ones(warm_up))[warm_up - 1 :] > 0
    errors, age = [], 0
    for row in range(len(table) - horizon):
        age = age + 1 if complete[row] and watched[row] else 0
        if age == 1:
            predictor.reset(outputs[row], inputs[row])
        elif age:
            predictor.observe(outputs[row], inputs[row])
        ahead = slice(row, row + horizon + 1)
        if age >= warm_up and row % 4 == 0 and held_out[row] and complete[ahead].all():
            forecast = predictor.simulate(np.diff(inputs[ahead], axis=0)[None], horizon)[0, -1]
            errors.append([forecast, outputs[row]] - outputs[row + horizon])
    if len(errors) < 5:
        raise TooLittleData(
            f"the history has too few unbroken stretches of {warm_up + horizon} scans to check a "
            "model on"
        )
    forecasts, unchanged = np.sqrt(np.mean(np.square(errors), axis=0))
    return forecasts, unchanged


def _steps(
    model: PlantModel, tuning: GpcTuning, cvs: Sequence[str], inputs: Sequence[str]
) -> ReportRows:
    rows: ReportRows = []
    shown = [scans for scans in _SHOWN_SCANS if scans <= 6 * tuning.settling]
    for index, (cv, equation) in enumerate(zip(cvs, model.equations, strict=True)):
        points = (4, _POINTS // 2, _POINTS - 5) if len(equation.rules) > 1 else (_POINTS // 2,)
        for column, name in enumerate(inputs):
            for point in points:
                response = model.responses[point, :, index, column]
                level = equation.origin[0] + equation.scale[0] * model.points[index][point, 0]
                dead_time = response_time(response)[0] if response.any() else "no effect"
                rows.append({"cv": cv, "input": name, "near": float(level), "dead time": dead_time})
                rows[-1].update({str(scans): float(response[scans - 1]) for scans in shown})
    return rows
