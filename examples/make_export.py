"""Writes history.csv and labs.csv: six simulated weeks of the vacuum unit, to try replay on."""

import csv
from datetime import UTC, datetime
from pathlib import Path

from sidecut.simulators.vacuum_history import seven_months

TAGS = ("heater_outlet", "flash_pressure", "feed_rate", "stripping_steam")
FIRST = datetime(2025, 1, 1, tzinfo=UTC).timestamp()
LAST = FIRST + 42 * 86400


def stamp(time: float) -> str:
    return f"{datetime.fromtimestamp(time, UTC):%Y-%m-%d %H:%M}"


def main() -> None:
    _, past = seven_months(seed=0, end=LAST, every=5)
    with Path("history.csv").open("w", newline="") as file:
        writer = csv.writer(file)
        writer.writerow(["time", *TAGS])
        for row, time in enumerate(past.times):
            if time >= FIRST:
                writer.writerow([stamp(time), *(f"{past.measured[tag][row]:.2f}" for tag in TAGS)])
    with Path("labs.csv").open("w", newline="") as file:
        writer = csv.writer(file)
        writer.writerow(["sampled_at", "reported_at", "property", "value"])
        for lab in past.labs:
            if lab.sampled_at >= FIRST:
                times = (stamp(lab.sampled_at), stamp(lab.reported_at))
                writer.writerow([*times, "penetration", lab.value])


if __name__ == "__main__":
    main()
