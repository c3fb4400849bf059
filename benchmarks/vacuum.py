"""The soft sensor on the simulated vacuum unit: its error, and what it is worth in control.

estimate: of seven months with 604 lab results, the last 104 are replayed. The error is the mean
absolute percentage error against those results, blunders included.

control: after those seven months a PI controller holds penetration at 85 with the heater, on the
soft sensor or on lab results alone. Crudes switch by themselves, and the feed rate is changed
about once a day. Time in grade is that of the true penetration.

blunders: the same loop on the soft sensor, with about one result in ten spoiled. It counts the
blunders and the good results that were held when they arrived.
"""

import argparse
from collections import Counter
from collections.abc import Callable

import numpy as np

from benchmarks.replaying import Vector, replay_soft_sensor
from sidecut.agent.config.tables import LabSettings
from sidecut.agent.historian.records import LabEntry
from sidecut.agent.labs.blunder_rule import Expectation, as_result
from sidecut.agent.labs.judging import judge
from sidecut.agent.sdk import History, LabResult, Quality, Value, Window
from sidecut.agent.sdk.testing import Bench
from sidecut.plugins.control.pi import Pi
from sidecut.plugins.soft_sensor.plugin import SoftSensor
from sidecut.simulators.vacuum import DAY
from sidecut.simulators.vacuum_history import seven_months

INPUTS = ["heater_outlet", "flash_pressure", "feed_rate", "stripping_steam"]
REPLAYED = 104
END = 1.7e9
SETPOINT, GRADE, TIGHT = 85.0, (70.0, 100.0), (80.0, 90.0)
HEATER = (365.0, 395.0, 0.5)  # least, most, and largest move in a minute
SOFT_TUNING = (-0.1, "60min")
LAB_TUNINGS = [
    (-0.02, "1h"),
    (-0.05, "3h"),
    (-0.1, "5h"),
    (-0.1, "8h"),
    (-0.15, "10h"),
    (-0.2, "16h"),
]


def estimate(seed: int, model: str, every: int) -> Vector:
    """The error of holding, of PLS and of ours; the share of results and of truth covered."""
    _, past = seven_months(seed, END, every)
    history = History(END, past.times, {tag: past.measured[tag] for tag in INPUTS})
    scored = past.labs[-REPLAYED:]
    labs = [(lab.value, lab.sampled_at, lab.reported_at) for lab in past.labs]
    ran = replay_soft_sensor(history, labs, scored[0].sampled_at - 60 * every, {"model": model})
    rows = ran.times.searchsorted([lab.sampled_at for lab in scored], "right") - 1
    values, truth = np.array([(lab.value, lab.true_value) for lab in scored]).T
    errors = [np.mean(np.abs(each[rows] / values - 1)) for each in (ran.hold, ran.pls, ran.value)]
    covered = [np.mean((ran.low[rows] <= x) & (x <= ran.high[rows])) for x in (values, truth)]
    return np.array([*errors, *covered])


def control(
    seed: int,
    days: int,
    every: int,
    tuning: tuple[float, str] | None,
    model: str | None,
    spoiled: float = 0.0,
) -> tuple[Vector, list[float], Counter[tuple[bool, bool]]]:
    """The true penetration, the heater's gain in each model, and results by (blunder, held).

    Without `model` the controller sees the last accepted result; without `tuning` nothing moves.
    """
    unit, past = seven_months(seed, END, every)
    period, random = 60.0 * every, np.random.default_rng([seed, 11])
    entries = [
        LabEntry("pen", lab.value, lab.sampled_at, lab.reported_at, "file", status="accepted")
        for lab in past.labs
    ]
    history = History(END, past.times, past.measured, [as_result(entry) for entry in entries])
    settings = {"inputs": INPUTS, "lab": "pen", "model": model or "auto"}
    kept = history.cut(Window(labs=len(entries), lead=4 * 3600))
    sensor = Bench(SoftSensor, settings, period=period, history=kept)
    gain, reset_time = tuning or SOFT_TUNING
    loop = {"cv": "pen", "setpoint": SETPOINT, "mv": "sp", "gain": gain, "reset_time": reset_time}
    controller = Bench(Pi, loop, period=period, limits={"sp": (*HEATER[:2], HEATER[2] * every)})
    truth, gains, given, verdicts = [], [], [], Counter()

    def train() -> None:
        trained = sensor.train()
        if trained.promote:
            gains.extend(r["gain"] for r in trained.tables["Inputs"] if r["input"] == INPUTS[0])

    if model:
        train()
    for _ in range(days * DAY // every):
        if random.random() < every / DAY:
            unit.feed_sp = random.uniform(175, 225)
        record = unit.step(every)
        if model:
            outputs = sensor.step({tag: record.measured[tag][-1] for tag in INPUTS})
            value, low, high = (outputs[name].value for name in ("value", "low", "high"))
            given.append(Expectation(value, (high - low) / 2))
        for lab in record.labs:
            entry = LabEntry("pen", lab.value, lab.sampled_at, lab.reported_at, "tag")
            row = max(int((lab.sampled_at - END) // period) - 1, 0)
            for result in _admit(entries, entry, given[row] if model else Expectation()):
                if model:
                    sensor.lab(result)
                    train()
            verdicts[lab.blunder, entries[-1].status == "held"] += 1
            if spoiled and random.random() < spoiled:
                unit.laboratory.spoil_next()
        last = next(entry for entry in reversed(entries) if entry.status == "accepted")
        seen = outputs["value"] if model else Value(last.value, Quality.GOOD)
        controller.step({"pen": seen, "sp": unit.heater_sp})
        if tuning:
            unit.heater_sp = controller.applied.get("sp", unit.heater_sp)
        truth.append(unit.penetration)
    return np.array(truth), [float(gain) for gain in gains], verdicts


def _admit(entries: list[LabEntry], entry: LabEntry, expected: Expectation) -> list[LabResult]:
    """Judge a result as the agent does, and return those that count from now on."""
    judged = judge(entry, entries, LabSettings(), expected)
    return [as_result(each) for each in judged if each.status == "accepted"]


def _quality(truth: Vector) -> Vector:
    inside = [np.mean((low <= truth) & (truth <= high)) for low, high in (GRADE, TIGHT)]
    return np.array([*inside, np.sqrt(np.mean((truth - SETPOINT) ** 2))])


def report_estimates(arguments: argparse.Namespace) -> None:
    name = arguments.model
    print(f"{'seed':6}{'hold':>8}{'PLS+bias':>10}{name:>8}{'÷ hold':>8}  covered: results, truth")

    def show(label: object, row: Vector) -> None:
        hold, pls, ours, results, truth = row
        line = f"{label!s:6}{hold:8.1%}{pls:10.1%}{ours:8.1%}{ours / hold:8.2f}"
        print(f"{line}{results:18.1%}{truth:7.1%}", flush=True)

    rows = []
    for seed in range(arguments.seeds):
        rows.append(estimate(seed, name, arguments.every))
        show(seed, rows[-1])
    show("mean", np.mean(rows, axis=0))


def report_control(arguments: argparse.Namespace) -> None:
    print(f"{f'{arguments.days} days':42}{'70 to 100':>10}{'80 to 90':>10}{'RMS error':>11}")
    cases = {"heater left alone": (None, None)}
    cases |= {f"lab results, gain {t[0]}, reset {t[1]}": (t, None) for t in LAB_TUNINGS}
    cases["soft sensor, gain {}, reset {}".format(*SOFT_TUNING)] = (SOFT_TUNING, arguments.model)
    for label, case in cases.items():
        seeds = range(arguments.seeds)
        runs = [control(seed, arguments.days, arguments.every, *case) for seed in seeds]
        grade, tight, error = np.mean([_quality(truth) for truth, _, _ in runs], axis=0)
        print(f"{label:42}{grade:10.1%}{tight:10.1%}{error:11.2f}", flush=True)
    gains = np.concatenate([gains for _, gains, _ in runs])
    print(f"The heater's gain in all models: {gains.min():.2f} to {gains.max():.2f} (true: -3.1)")


def report_blunders(arguments: argparse.Namespace) -> None:
    case = arguments.days, arguments.every, SOFT_TUNING, arguments.model
    runs = [control(seed, *case, spoiled=0.09) for seed in range(arguments.seeds)]
    verdicts = sum((verdicts for _, _, verdicts in runs), Counter())
    for blunder, name in ((True, "blunders"), (False, "good results")):
        held = verdicts[blunder, True]
        print(f"{held} of {held + verdicts[blunder, False]} {name} were held")
    print(f"time in grade: {np.mean([_quality(truth)[0] for truth, _, _ in runs]):.1%}")


def main() -> None:
    parts: dict[str, Callable[[argparse.Namespace], None]] = {
        "estimate": report_estimates,
        "control": report_control,
        "blunders": report_blunders,
    }
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=list(parts))
    parser.add_argument("--model", default="auto", choices=["auto", "neural", "pls", "gp"])
    parser.add_argument("--seeds", type=int, default=5)
    parser.add_argument("--days", type=int, default=14, help="of control")
    parser.add_argument("--every", type=int, default=5, help="minutes between scans")
    arguments = parser.parse_args()
    for name, report in parts.items():
        if arguments.only in (None, name):
            report(arguments)


if __name__ == "__main__":
    main()
