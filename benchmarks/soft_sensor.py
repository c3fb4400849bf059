"""The soft sensor on three real plants, beside "hold the last lab" and PLS with a bias update.

The first half of the rows is the past, and the rest is replayed. Every Nth row has a lab result,
which becomes known D rows later. The error is the RMSE over all replayed rows.

Data: the debutanizer and the sulfur recovery unit are from Fortuna, Graziani, Rizzo and Xibilia,
"Soft Sensors for Monitoring and Control of Industrial Processes"; the tower is from Kevin Dunn,
openmv.net.
"""

import argparse
import time
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from benchmarks.replaying import Vector, replay_soft_sensor
from sidecut.agent.sdk import History


@dataclass(frozen=True)
class Plant:
    name: str
    times: Vector
    inputs: Vector
    truth: Vector
    every: int
    delay: int
    target: float


def load(folder: Path) -> list[Plant]:
    debutanizer = np.loadtxt(folder / "debutanizer_data.txt")
    sulfur = np.loadtxt(folder / "SRU_data.txt", skiprows=1)
    tower = np.loadtxt(folder / "distillation-tower.csv", dtype=str, delimiter=",", skiprows=1)
    days, numbers = tower[:, 0].astype("datetime64[s]").astype(float), tower[:, 1:].astype(float)
    # The first two files have no times; their rows are taken to be a minute apart.
    minutes = 1.7e9 + 60.0 * np.arange(len(sulfur))
    first = minutes[: len(debutanizer)]
    return [
        Plant("debutanizer", first, debutanizer[:, :7], debutanizer[:, 7], 10, 8, 0.055),
        Plant("sru-h2s", minutes, sulfur[:, :5], sulfur[:, 5], 20, 10, 0.027),
        Plant("sru-so2", minutes, sulfur[:, :5], sulfur[:, 6], 20, 10, 0.023),
        Plant("tower", days, numbers[:, :-1], numbers[:, -1], 1, 1, 1.5),
    ]


def measure(plant: Plant, model: str, first_row: int = 0) -> Vector:
    """RMSE of holding, of PLS and of ours; the interval's coverage; results held; CPU seconds."""
    times, truth = plant.times, plant.truth
    columns = {f"u{index + 1}": column for index, column in enumerate(plant.inputs.T)}
    rows = range(first_row, len(times) - plant.delay, plant.every)
    labs = [(truth[row], times[row], times[row + plant.delay]) for row in rows]
    half, began = len(times) // 2, time.process_time()
    ran = replay_soft_sensor(
        History(times[-1], times, columns), labs, times[half], {"model": model}
    )
    truth = truth[np.searchsorted(times, ran.times)]
    errors = [np.sqrt(np.mean((each - truth) ** 2)) for each in (ran.hold, ran.pls, ran.value)]
    covered = np.mean((ran.low <= truth) & (truth <= ran.high))
    return np.array([*errors, covered, ran.held, time.process_time() - began])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, required=True, help="the folder of the data files")
    parser.add_argument("--model", default="auto", choices=["auto", "neural", "pls", "gp"])
    parser.add_argument("--starts", type=int, default=4, help="first lab rows to average over")
    parser.add_argument("--plant", default="", help="only plants whose name starts like this")
    arguments = parser.parse_args()
    print(
        f"{'plant':12}{'first lab row':>15}{'hold':>8}{'PLS+bias':>10}{arguments.model:>8}"
        f"{'target':>8}{'÷ PLS':>7}{'covered':>9}{'held':>6}{'CPU s':>7}"
    )
    for plant in load(arguments.data):
        if not plant.name.startswith(arguments.plant):
            continue
        starts = sorted({plant.every * i // arguments.starts for i in range(arguments.starts)})
        runs = [measure(plant, arguments.model, start) for start in starts]
        lines = {"0": runs[0]}
        if len(runs) > 1:
            lines[f"mean of {len(runs)}"] = np.mean(runs, axis=0)
        for label, (hold, pls, ours, covered, held, seconds) in lines.items():
            print(
                f"{plant.name:12}{label:>15}{hold:8.4f}{pls:10.4f}{ours:8.4f}{plant.target:8.3f}"
                f"{ours / pls:7.2f}{covered:9.1%}{held:6.1f}{seconds:7.1f}",
                flush=True,
            )


if __name__ == "__main__":
    main()
