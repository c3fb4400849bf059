"""Stores a small historian, spool, and a model and state of each plugin, as this version does.

    python -m tests.released.make

Run it once for a release that changes a format. Later versions must open the result as it is.
"""

import json
import shutil
import sqlite3
import tempfile
from contextlib import closing
from importlib.metadata import version
from pathlib import Path

import numpy as np

from sidecut.agent.cli.support.common import open_historian
from sidecut.agent.config.load import load_config
from sidecut.agent.decisions.deciding import set_limits, set_mode
from sidecut.agent.historian.readings.retention import maintain
from sidecut.agent.historian.recording.recorder import Recorder
from sidecut.agent.historian.records import Event, LabEntry, User, WriteAttempt
from sidecut.agent.labs.judge_stored import review
from sidecut.agent.training.job import Job, run_job
from sidecut.simulators.cstr import Cstr
from sidecut.simulators.numerics import held_levels
from tests.released.opening import resume, step, views

START, PERIOD, PAST, STEPPED = 1_735_689_600.0, 20.0, 900, 40
REACTOR = """
model = "sidecut.plugins.observers.reactor:VanDeVusse"
inputs = { F = "flow", QK = "duty" }
measured = { T = "temp" }
"""
LINEAR = """
inputs = ["duty"]
measured = ["temp"]
model = { A = [[0.9]], B = [[0.0003]], C = [[1]], sample_time = "20s", operating_point = { x1 = 114, temp = 114, duty = -1100 } }
"""  # noqa: E501
PREDICTIVE = 'cvs = ["temp"]\nsetpoints = [110]\nmvs = ["duty"]\ndisturbances = ["flow"]'
PLUGINS = {
    "soft_sensor": 'inputs = ["temp", "flow"]\nlab = "product"\nmax_delay = "5min"',
    "elman": 'inputs = ["temp", "flow"]',
    "netddr": 'measured = ["temp"]\ninputs = ["flow", "duty"]\nneurons = 3',
    "netddr_paper": 'measured = ["temp"]\ninputs = ["duty"]\nneurons = 2\nform = "paper"',
    "ets": 'target = "temp"\nregressors = { temp = [1], duty = [1] }\nmax_rules = 4',
    "gpc": PREDICTIVE,
    "fuzzy_gpc": PREDICTIVE + "\nmax_rules = 3",
    "step_test": 'mvs = { duty = [-3000, -500] }\nbands = { temp = [50, 150] }\nhold = "60s"\n'
    'duration = "1h"',
    **dict.fromkeys(("kalman", "luenberger"), LINEAR),
    **dict.fromkeys(("ekf", "high_gain", "sliding_mode", "geometric"), REACTOR),
}
CONFIG = """[agent]
data_dir = "."

[tags.duty]
write = { min = -9000, max = 0, max_move = 1000 }

[labs.product]
range = [0, 2]

[scans.main]
period = "20s"
""" + "".join(
    f'\n[[scans.main.plugins]]\nname = "{name}"\ntype = "{name.removesuffix("_paper")}"\n'
    f"{table.strip()}\n"
    for name, table in PLUGINS.items()
)


def fill(folder):
    (folder / "agent.toml").write_text(CONFIG, encoding="utf-8")
    config = load_config(folder / "agent.toml")
    random, size = np.random.default_rng(0), PAST + STEPPED + 1
    flow = held_levels(random, size, (10, 20), (5, 25))
    duty = held_levels(random, size, (-4000, -200), (5, 25))
    states, temp = Cstr(0).run(flow, duty)
    tags, table = ("flow", "duty", "temp"), np.column_stack([flow, duty, temp]).round(3)
    times = START + PERIOD * np.arange(size)
    rows = [dict(zip(tags, row, strict=True)) for row in table.tolist()]

    with open_historian(config) as historian:
        now = float(times[PAST - 1])
        historian.readings.import_rows([(times[:PAST], tags, table[:PAST])])
        labs = [(round(states[k, 1], 3), times[k], times[k + 5]) for k in range(20, PAST - 9, 20)]
        historian.labs.add([LabEntry("product", *lab, "file") for lab in labs])
        historian.labs.add([LabEntry("product", 9, now, now, "cli", ">", "é'1", "someone")])
        review(historian, config, now)
        set_mode(folder, lambda: config, "gpc", "active", "someone")
        set_limits(config, "duty", -8000, 0, "someone")
        historian.users.save(User("someone", "viewer", "no password matches this"))
        for name, plugin in config.plugins.items():
            if plugin.training:
                run_job(Job.of(config, name, "manual", now), historian)

        recorder = Recorder(historian, folder, config.historian, lambda: now)
        recorder.start()
        plugins = resume(historian, config, now)
        for k in range(PAST, size - 1):
            step(plugins, float(times[k]), rows[k])
            recorder.readings(float(times[k]), tags, table[k], np.zeros(3, np.uint8))
        now = float(times[-2])
        recorder.writes([WriteAttempt(now, "duty", "gpc", -9e3, -2e3, "written", "limited")])
        recorder.close()
        for running in plugins:
            running.capture()
            if running.stored:
                historian.states.save(running.name, running.config.fingerprint, now, running.stored)
        maintain(historian, config.historian, now, [])
        expected = {
            "now": now,
            "row": rows[-1],
            "outputs": step(resume(historian, config, now), now + PERIOD, rows[-1]),
            "views": views(folder),
        }

        # With the database locked, these stay in the spool.
        with closing(sqlite3.connect(folder / "historian.db", isolation_level=None)) as lock:
            lock.execute("BEGIN IMMEDIATE")
            recorder = Recorder(historian, folder, config.historian, lambda: now)
            recorder.start()
            later = now + 3600
            recorder.readings(later, ("spooled",), np.array([0.1]), np.ones(1, np.uint8))
            recorder.event(Event(later, "info", "spooled", "an event"))
            recorder.writes([WriteAttempt(later, "spooled", "gpc", 1, 1, "unknown")]).result()
            recorder.lab(LabEntry("spooled", 1.5, later, later, "tag")).result()
            recorder.close(2)
    (folder / "expected.json").write_text(json.dumps(expected), encoding="utf-8")


if __name__ == "__main__":
    target = Path(__file__).parent / version("sidecut")
    if Path(f"{target}.zip").exists():
        raise SystemExit(f"{target}.zip exists; what a release stored is never rewritten")
    with tempfile.TemporaryDirectory() as scratch:
        fill(Path(scratch))
        shutil.make_archive(str(target), "zip", scratch)
