"""The CPU time of the quick commands, beside that of another installation in the same run.

    python -m benchmarks.commands [--baseline OTHER_VENV/bin/sidecut]

Without a baseline they are compared with `sidecut check`, which loads all the demo's plugins.
"""

import argparse
import shutil
import statistics
import subprocess
import sys
import tempfile
from pathlib import Path

import psutil

OURS = Path(sys.executable).with_name("sidecut")
ROUNDS = 7
LAB_RESULTS = 2000


def cpu(folder: Path, *command: object) -> float:
    def children() -> float:
        times = psutil.Process().cpu_times()
        return times.children_user + times.children_system

    before = children()
    subprocess.run(list(map(str, command)), cwd=folder, check=True, capture_output=True)
    return children() - before


def plant(folder: Path, program: Path) -> Path:
    """That release's own demo configuration, and a historian with lab results."""
    folder.mkdir()
    where = "import sidecut.agent; print(sidecut.agent.__path__[0])"
    package = subprocess.check_output(
        [program.with_name("python"), "-c", where], cwd=folder, text=True
    )
    shutil.copy(Path(package.strip()).parent / "agent.toml", folder)
    rows = [f"{1_700_000_000 + 3600 * hour},{80 + hour % 7}" for hour in range(LAB_RESULTS)]
    (folder / "labs.csv").write_text("\n".join(["sampled_at,penetration", *rows]))
    cpu(folder, program, "lab", "import", "labs.csv")
    return folder


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--baseline", type=Path)
    other = parser.parse_args().baseline
    with tempfile.TemporaryDirectory() as scratch:
        ours = plant(Path(scratch, "ours"), OURS)
        theirs = plant(Path(scratch, "theirs"), other or OURS)
        print(f"{'command':16}{'first':>8}{'median':>8}{'baseline':>10}{'ratio':>7}")
        for arguments in (["--help"], ["status"], ["status", "--json"]):
            baseline = [other, *arguments] if other else [OURS, "check"]
            pairs = [(cpu(ours, OURS, *arguments), cpu(theirs, *baseline)) for _ in range(ROUNDS)]
            new, old = map(statistics.median, zip(*pairs, strict=True))
            name = " ".join(arguments)
            print(f"{name:16}{pairs[0][0]:8.2f}{new:8.2f}{old:10.2f}{new / old:7.2f}")


if __name__ == "__main__":
    main()
