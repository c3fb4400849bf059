"""Banisaeid's experiments on the simulated CSTR, and fouling with and without adaptation.

python -m benchmarks.cstr_experiments [--plots DIR] [--quiet]

With --quiet it runs 100,000 samples at one setpoint instead, and then a step.
"""

import argparse
from collections.abc import Mapping
from pathlib import Path

import numpy as np

from sidecut.plugins.control.gpc_plugin import Gpc

from . import cstr_loop as loop
from .cstr_loop import PluginControl, Run, Scenario, steps

COUNT = 300
REFERENCE = steps({0: 114.2, 10: 110, 110: 104, 210: 111}, COUNT)
CONCENTRATION = steps({0: 5.1, 60: 5.7, 160: 4.5, 260: 5.1}, COUNT)
FEED = steps({0: 104.9, 60: 109.9, 160: 99.9, 260: 104.9}, COUNT)
HEAT = steps({0: 0, 70: 2000, 170: -1500, 250: 0}, COUNT)
RANDOM_WALK = np.random.default_rng(0).normal(size=(2, COUNT)).cumsum(axis=1)
EXPERIMENTS = {
    "start-up": Scenario(
        steps({0: 110, 110: 104, 210: 111}, COUNT), start=np.array([0, 0, 104.9, 104.9])
    ),
    "feed concentration": Scenario(REFERENCE, feed_concentration=CONCENTRATION),
    "feed temperature": Scenario(REFERENCE, FEED),
    "cooling disturbance": Scenario(REFERENCE, jacket_heat=HEAT),
    "all at once, drifting": Scenario(
        REFERENCE, FEED + 0.1 * RANDOM_WALK[0], CONCENTRATION + 0.01 * RANDOM_WALK[1], HEAT
    ),
    "noise of 0.5 K": Scenario(REFERENCE, noise=0.5),
}
LONG = 2400
FOULING = np.interp(range(LONG), [200, 1000], [0, 1])
CYCLE = np.resize(steps({0: 112, 60: 106, 120: 111, 180: 108}, 240), LONG)
FOULED = {
    "no fouling": Scenario(CYCLE),
    "wall fouls to 30 %": Scenario(CYCLE, wall=1 - 0.7 * FOULING),
    "cooler fouls to 50 %": Scenario(CYCLE, cooling=1 - 0.5 * FOULING),
}
SCORED_FROM = 1440


def plot(
    path: Path, panels: Mapping[str, tuple[Scenario, Mapping[str, Run]]], first: int = 0
) -> None:
    from matplotlib.figure import Figure
    from PIL import Image

    figure = Figure(figsize=(11, 3 * -(-len(panels) // 3) + 0.3), layout="constrained")
    for axes, (title, (scenario, runs)) in zip(
        figure.subplots(-(-len(panels) // 3), 3).flat, panels.items(), strict=True
    ):
        minutes = np.arange(len(scenario.reference))[first:] / 3
        axes.step(minutes, scenario.reference[first:], "k--", linewidth=0.8, label="reference")
        for name, run in runs.items():
            axes.plot(minutes, run.temperatures[first:], linewidth=1.1, label=name)
        axes.set(title=title, xlabel="minutes", ylabel="true T, °C")
    figure.legend(
        *axes.get_legend_handles_labels(), loc="outside upper center", ncols=4, frameon=False
    )
    figure.savefig(path, dpi=85)
    Image.open(path).convert("RGB").quantize(48, Image.Quantize.FASTOCTREE).save(
        path, optimize=True
    )


def experiments(model: dict[str, object], plots: Path | None) -> None:
    panels = {}
    print(f"{'IAE, K·min':26}{'gpc on QK':>12}{'gpc on both':>13}{'fuzzy_gpc':>12}")
    for title, scenario in EXPERIMENTS.items():
        controllers = {
            "gpc on QK": PluginControl(None, Gpc, **loop.linearised(["QK"])),
            "gpc on both": PluginControl(None, Gpc, **loop.linearised(["F", "QK"])),
            "fuzzy_gpc": PluginControl(model),
        }
        runs = {name: loop.run(control, scenario, 0) for name, control in controllers.items()}
        panels[title] = scenario, runs
        print(f"{title:25}" + "".join(f"{run.iae:13.1f}" for run in runs.values()), flush=True)
    if plots:
        plot(plots / "cstr-experiments.png", panels)


def fouling(model: dict[str, object], plots: Path | None) -> None:
    panels = {}
    print(f"\n{'IAE, last 960 samples':26}{'fixed':>12}{'adapting':>13}{'changes':>12}")
    for title, scenario in FOULED.items():
        fixed, adapting = PluginControl(model, adapt=False), PluginControl(model)
        runs = {"fixed": loop.run(fixed, scenario, 0), "adapting": loop.run(adapting, scenario, 0)}
        panels[title] = scenario, runs
        errors = [abs(run.temperatures - CYCLE)[SCORED_FROM:].sum() / 3 for run in runs.values()]
        changes = sum("adapted model" in event for event in adapting.bench.events)
        print(f"{title:25}{errors[0]:13.1f}{errors[1]:13.1f}{changes:12}", flush=True)
    if plots:
        plot(plots / "cstr-fouling.png", panels, LONG - 240)


def quiet(model: dict[str, object]) -> None:
    for count in (200, 100_000):
        scenario, control = Scenario(steps({0: 112, count: 104}, count + 100)), PluginControl(model)
        errors = abs(loop.run(control, scenario, 0).temperatures - scenario.reference)
        print(
            f"After {count} quiet samples, a step of 8 K has an IAE of "
            f"{errors[count:].sum() / 3:.1f} K·min. Changes: {len(control.bench.events)}."
        )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--plots", type=Path)
    parser.add_argument("--quiet", action="store_true")
    arguments = parser.parse_args()
    model = loop.trained(loop.plant_test(0))
    if arguments.quiet:
        quiet(model)
    else:
        experiments(model, arguments.plots)
        fouling(model, arguments.plots)


if __name__ == "__main__":
    main()
