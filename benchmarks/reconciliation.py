"""`elman` on the simulated tank and `netddr` on the simulated column, with default settings.

    python -m benchmarks.reconciliation [tank] [column] [faults] [others] [--seeds 1 2 3]

Every estimate goes through the plugin, one scan at a time. The exponential filter's gain is the
best one for each tag in the scored rows themselves, which flatters it.
"""

import argparse
import copy
import time
from collections.abc import Sequence
from functools import cache
from itertools import product
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sidecut.agent.sdk import History, Quality
from sidecut.agent.sdk.testing import Bench
from sidecut.plugins.reconciliation.data.series import smoothed
from sidecut.plugins.reconciliation.elman_plugin import Elman
from sidecut.plugins.reconciliation.netddr_plugin import NetDdr
from sidecut.simulators.column import PERIOD, REFLUX_LIMITS, Column
from sidecut.simulators.numerics import held_levels
from sidecut.simulators.tank import Tank, random_inflows

Array = NDArray[np.float64]
Columns = dict[str, Array]

TANK = ("qi", "h", "q")
TOP_TRAY = (7,)
UPPER_STAGES = (5, 6, 7, 8)
NOISE_SEEDS = range(100, 105)
FAULT_ROW = 160
HOLD, LONG_HOLD = (20, 120), (60, 300)  # rows for which an input keeps a level


def trained(kind: type, settings: dict[str, Any], past: Columns) -> tuple[Bench[Any], float]:
    """A plugin that has learned `past`, and the seconds of CPU that took."""
    times = PERIOD * np.arange(len(next(iter(past.values()))))
    bench: Bench[Any] = Bench(
        kind, settings, period=PERIOD, history=History(times[-1], times, past)
    )
    began = time.process_time()
    bench.train()
    return bench, time.process_time() - began


def run(bench: Bench[Any], columns: Columns, gap: float = PERIOD) -> tuple[Array, Array, list]:
    """A copy's estimates, whether each row was good, and its events with their rows."""
    bench = copy.deepcopy(bench)
    values, good, events = [], [], []
    for row, readings in enumerate(zip(*columns.values(), strict=True)):
        outputs = bench.step(dict(zip(columns, readings, strict=True)), dt=None if row else gap)
        values.append([output.value for output in outputs.values()])
        good.append(all(output.quality is Quality.GOOD for output in outputs.values()))
        events += [(row, message) for message in bench.events]
        bench.events.clear()
    return np.array(values), np.array(good), events


def filter_errors(true: Array, measured: Array, skip: int) -> Array:
    """The mean square error of each column under each of many exponential filters."""
    first = measured[0]
    filtered = [first + smoothed(measured - first, gain) for gain in np.arange(0.02, 1, 0.01)]
    return np.array([((each - true)[skip:] ** 2).mean(0) for each in filtered])


def show(label: str, figures: Sequence[float], digits: int, note: str = "") -> None:
    cells = "".join(f"{figure:10.{digits}f}" for figure in figures)
    print(f"  {label:<42}{cells}  {note}".rstrip(), flush=True)


def tank(seeds: Sequence[int]) -> None:
    for ramps in (False, True):
        print(f"Tank, {'ramps' if ramps else 'steps'}: error variance of qi, h, q (raw 0.0025)")
        if ramps:
            show("Karjala et al., Table 2", (0.013, 0.00027, 0.00030), 5)
            show("Karjala et al., Table 3 (true targets)", (0.00074, 0.00039, 0.0018), 5)
        else:
            show("Karjala et al., Table 1", (0.0049, 0.00026, 0.00023), 5)
            show("target", (0.0015, 0.00015, 0.00015), 5)
        for seed in seeds:
            inflows = random_inflows(np.random.default_rng(seed), 5000, ramps=ramps)
            true, measured = Tank(seed).run(inflows)
            past, rest = (
                dict(zip(TANK, part.T, strict=True)) for part in np.split(measured, [2000])
            )
            best = filter_errors(true[2000:], measured[2000:], 50).min(0)
            show(f"seed {seed}: best exponential filter", best, 5)
            for form in ("corrected", "paper"):
                bench, seconds = trained(Elman, {"inputs": TANK, "form": form}, past)
                values, _, events = run(bench, rest)
                variance = ((values - true[2000:])[50:] ** 2).mean(0)
                note = f"trained in {seconds:.1f} s, {len(events)} events"
                show(f"seed {seed}: elman, {form}", variance, 5, note)


@cache
def column_bench(seed: int, stages: tuple[int, ...], variant: str) -> tuple[Bench[Any], float]:
    """Trained on 4,000 rows: the top tray with a steady feed, the upper stages with feed steps."""
    random = np.random.default_rng(seed)
    reflux = held_levels(random, 4000, REFLUX_LIMITS, HOLD)
    feed_hold = HOLD if variant == "quicker feed" else LONG_HOLD
    feed = None if stages == TOP_TRAY else held_levels(random, 4000, (0.25, 0.35), feed_hold)
    true, measured = Column(seed).run(reflux, feed)
    past = {"reflux": reflux}
    for stage in stages:
        past |= {f"t{stage}": measured[:, stage - 1], f"true{stage}": true[:, stage - 1]}
    settings: dict[str, Any] = {"measured": [f"t{stage}" for stage in stages], "inputs": ["reflux"]}
    if variant == "paper":
        settings["form"] = "paper"
    if variant != "no reference":
        settings["reference"] = [f"true{stage}" for stage in stages]
    return trained(NetDdr, settings, past)


@cache
def scenario(name: str) -> tuple[Array, Array]:
    """The reflux and the true temperatures of 120 unscored rows and 240 scored ones."""
    reflux, feed = np.full(360, 3.0), np.full(360, 0.3)
    if name == "reflux":
        reflux[140:] = 5.0
    else:
        feed[240:] = 0.25
    return reflux, Column().run(reflux, feed)[0]


def column_run(
    bench: Bench[Any], stages: Sequence[int], reflux: Array, measured: Array
) -> tuple[Array, Array, list]:
    """The run starts a day after the history ends."""
    columns = {f"t{stage}": column for stage, column in zip(stages, measured.T, strict=True)}
    return run(bench, {"reflux": reflux, **columns}, gap=86400)


def column_case(name: str, stages: Sequence[int]) -> tuple[Array, Array, list[Array]]:
    reflux, true = scenario(name)
    true = true[:, np.subtract(stages, 1)]
    noises = (np.random.default_rng(seed).standard_normal(true.shape) for seed in NOISE_SEEDS)
    return reflux, true, [true + noise for noise in noises]


def column_errors(bench: Bench[Any], stages: Sequence[int]) -> tuple[list[float], int]:
    """The RMS error on the reflux step and on the feed step, and how often a sensor was blamed."""
    errors, blamed = [], 0
    for name in ("reflux", "feed"):
        reflux, true, draws = column_case(name, stages)
        runs = [column_run(bench, stages, reflux, measured) for measured in draws]
        errors.append(float(np.sqrt(np.mean([(values - true)[120:] ** 2 for values, *_ in runs]))))
        blamed += sum("left out" in message for *_, events in runs for _, message in events)
    return errors, blamed


def column(seeds: Sequence[int], variants: Sequence[str] = ("default",)) -> None:
    for stages, title, target in (
        (TOP_TRAY, "top tray, trained on reflux alone", (0.036,)),
        (UPPER_STAGES, "stages 5 to 8, trained with feed steps too", (0.08, 0.22)),
    ):
        print(f"Column, {title}: RMS error in °C on the reflux step and the feed step (raw 1)")
        show("Farzi et al., and target" if stages == TOP_TRAY else "target", target, 3)
        best = []
        for name in ("reflux", "feed"):
            _, true, draws = column_case(name, stages)
            squares = np.mean([filter_errors(true, measured, 120) for measured in draws], axis=0)
            best.append(np.sqrt(squares.min(0).mean()))
        show("best exponential filter", best, 3)
        for variant, seed in product(variants, seeds):
            if stages == TOP_TRAY and variant == "quicker feed":
                continue
            bench, seconds = column_bench(seed, stages, variant)
            errors, blamed = column_errors(bench, stages)
            note = f"trained in {seconds:.1f} s, {blamed} sensors blamed"
            show(f"seed {seed}: netddr, {variant}", errors, 3, note)


def others(seeds: Sequence[int]) -> None:
    column(seeds, ("paper", "no reference", "quicker feed"))


def operation(seed: int, rows: int) -> tuple[Array, Array, Array]:
    """Reflux, true and measured stages 5 to 8, while reflux and feed step as in training."""
    random = np.random.default_rng([seed, 7])
    reflux = held_levels(random, rows, REFLUX_LIMITS, HOLD)
    feed = held_levels(random, rows, (0.25, 0.35), LONG_HOLD)
    true, measured = Column(1000 + seed, reflux[0], feed[0]).run(reflux, feed)
    return reflux, true[:, 4:], measured[:, 4:]


def faults(seeds: Sequence[int]) -> None:
    print(
        "Column, stages 5 to 8, one faulty sensor for 100 rows (a spike: 1) while the plant moves"
    )
    print(f"  {'fault':<16}named  other blamed  median delay  taken back  RMS °C  sensor's RMS")
    kinds = [("spiked", 8.0), ("stuck", 0.0), ("biased", 2.0), ("biased", 3.0), ("biased", 6.0)]
    for word, size in kinds:
        delays, wrong, back, squares, raw = [], 0, 0, [], []
        for seed in seeds:
            bench, _ = column_bench(seed, UPPER_STAGES, "default")
            for trial in range(8):
                reflux, true, measured = operation(100 * seed + trial, FAULT_ROW + 180)
                sensor, rows = trial % 4, slice(FAULT_ROW, FAULT_ROW + (100, 1)[word == "spiked"])
                measured[rows, sensor] += size * (-1) ** (trial // 4)
                if word == "stuck":
                    measured[rows, sensor] = measured[FAULT_ROW, sensor]
                values, _, events = column_run(bench, UPPER_STAGES, reflux, measured)
                tag = f"t{UPPER_STAGES[sensor]} "
                own = [(row, text) for row, text in events if text.startswith(tag)]
                delays += [
                    row - FAULT_ROW for row, text in own if word in text and row >= FAULT_ROW
                ][:1]
                back += any("recovered" in text for _, text in own)
                wrong += any("left out" in text and not text.startswith(tag) for _, text in events)
                squares.append((values - true)[rows, sensor] ** 2)
                raw.append((measured - true)[rows, sensor] ** 2)
        label = f"{word} {size:g} °C" if size else word
        print(
            f"  {label:<16}{len(delays):>2}/{len(raw):<2}{wrong:>14}"
            f"{np.median(delays or [np.nan]):>14.0f}"
            f"{'-' if word == 'spiked' else back:>12}{np.sqrt(np.nanmean(squares)):>8.2f}"
            f"{np.sqrt(np.mean(raw)):>14.2f}",
            flush=True,
        )
    for seed in seeds:
        reflux, true, measured = operation(seed, 6000)
        bench, _ = column_bench(seed, UPPER_STAGES, "default")
        values, good, events = column_run(bench, UPPER_STAGES, reflux, measured)
        alarms = {
            word: sum(word in text for _, text in events) for word in ("spiked", "stuck", "biased")
        }
        print(
            f"  seed {seed}, no fault in 6,000 rows: false alarms {alarms}, "
            f"{1 - good.mean():.2%} of rows not good, "
            f"RMS {np.sqrt(np.mean((values - true) ** 2)):.2f} °C"
        )


def main() -> None:
    parts = {"tank": tank, "column": column, "faults": faults, "others": others}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", metavar="|".join(parts), help="default: all")
    parser.add_argument("--seeds", type=int, nargs="+", default=[1, 2, 3])
    arguments = parser.parse_args()
    if unknown := set(arguments.parts) - set(parts):
        parser.error(f"no such part: {', '.join(sorted(unknown))}")
    for name in arguments.parts or parts:
        parts[name](arguments.seeds)


if __name__ == "__main__":
    main()
