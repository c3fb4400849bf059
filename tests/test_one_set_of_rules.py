"""The agent, a replay and `Bench` make the same moves, judge alike and train alike."""

import asyncio
import math
import tempfile
from pathlib import Path
from types import SimpleNamespace

import numpy as np
from hypothesis import example, given, settings
from hypothesis import strategies as st

from sidecut.agent.cli.support.common import open_historian
from sidecut.agent.config.load import build_config
from sidecut.agent.historian.records import LabEntry
from sidecut.agent.labs.blunder_rule import as_result
from sidecut.agent.replay.engine import replay
from sidecut.agent.scan.running_plugin import RunningPlugin
from sidecut.agent.sdk import History, Quality, Value
from sidecut.agent.sdk.testing import Bench
from sidecut.agent.service.active import ActiveAgent
from sidecut.agent.training import process
from sidecut.agent.training.job import run_job
from tests.agent.scan.desk import PUSH, WRITE, Desk
from tests.probes import Push, Scripted

scans = st.fixed_dictionaries(
    {
        "wish": st.one_of(st.floats(-20, 120), st.just(math.nan)),
        "dcs": st.sampled_from(["follows"] * 3 + ["ignores", "ignores", 20.0, 150.0]),
        "local": st.sampled_from([False] * 5 + [True]),
        "doubtful": st.sampled_from([None] * 5 + ["wish", "sp"]),
        "quality": st.sampled_from([Quality.UNCERTAIN, Quality.BAD]),
    }
)
ORDINARY = {
    "wish": 90.0,
    "dcs": "follows",
    "local": False,
    "doubtful": None,
    "quality": Quality.BAD,
}


@settings(max_examples=80)
@given(st.lists(scans, max_size=25), st.booleans())
@example([ORDINARY | {"dcs": 150.0}, ORDINARY], False)
@example([ORDINARY | {"dcs": "ignores"}] * 12, False)
def test_the_bench_moves_as_the_agent_does(story, accept_uncertain):
    async def play():
        desk = Desk(PUSH | {"accept_uncertain": accept_uncertain})
        table = {"wish": "wish", "mv": "sp", "accept_uncertain": accept_uncertain}
        limits = {"sp": (WRITE["min"], WRITE["max"], WRITE["max_move"])}
        bench = Bench(Push, table, period=1.0, limits=limits)
        for scan in story:
            desk.values |= {"wish": scan["wish"], "remote": float(not scan["local"])}
            desk.qualities = {scan["doubtful"]: scan["quality"]}
            row = {
                t: Value(desk.values[t], desk.qualities.get(t, Quality.GOOD))
                for t in ("wish", "sp")
            }
            bench.step(row, local=["sp"] * scan["local"])
            sent = await desk.scan()
            assert bench.applied == {tag: value for tag, value in sent.items() if tag == "sp"}
            assert repr(bench.plugin.saw) == repr(desk.instance("push").saw)
            if scan["dcs"] != "follows":
                desk.values["sp"] = row["sp"].value if scan["dcs"] == "ignores" else scan["dcs"]

    asyncio.run(play())


START, PERIOD, SCANS = 1.7e9, 3600.0, 40
PAST = [(START - 4 * PERIOD * n, 85.0 + n % 3) for n in range(14, 0, -1)]


def in_the_agent(config, entries):
    """Its own loading, judging and training, with the scans stepped by hand and no process."""

    async def in_process(self, job, timeout):
        return run_job(job, historian)

    async def play():
        clock = SimpleNamespace(now=lambda: now, monotonic=lambda: now)
        recorder = SimpleNamespace(flush=lambda: SimpleNamespace(result=lambda wait: None))
        options = {"may_write_until": lambda: 0.0, "sync_every": 1.0}
        agent = ActiveAgent(config, historian, recorder, None, clock, lambda *_: None, **options)
        running = RunningPlugin(config.plugins["plugin"], lambda *_: None)
        agent._scanners["main"] = SimpleNamespace(runner=SimpleNamespace(plugins=[running]))
        for now in (START + PERIOD * np.arange(SCANS)).tolist():
            historian.labs.add([entry for entry in entries if entry.reported_at <= now])
            await agent._load()
            await agent._sync()
            await asyncio.gather(*agent.trainer._tasks.values())
            agent.plugin_sync.sync(config, clock.now)
            running.step(now, {}, {})
        await agent.trainer.close()

    real, process.TrainingProcess.run = process.TrainingProcess.run, in_process
    try:
        with open_historian(config) as historian:
            asyncio.run(play())
    finally:
        process.TrainingProcess.run = real


def on_the_bench(table, entries):
    past = [as_result(entry) for entry in entries if entry.reported_at < START]
    history = History(START - PERIOD, labs=past)
    bench = Bench(Scripted, table, period=PERIOD, history=history, automatic=True)
    for now in START + PERIOD * np.arange(SCANS):
        for entry in entries:
            if START <= entry.reported_at == now:
                bench.lab(as_result(entry))
        bench.step({}, dt=now - bench.time)


@settings(max_examples=6)
@given(
    script=st.lists(st.sampled_from(["good", "not ready", "rejected"]), min_size=1, max_size=6),
    results=st.dictionaries(
        st.integers(1, SCANS - 1), st.sampled_from([84.0, 87.0, 140.0]), max_size=8
    ),
    every=st.sampled_from([{}, {"retrain_every": "7h"}]),
)
@example(script=["not ready"], results={}, every={})
@example(script=["good"], results={3: 140.0, 4: 140.0, 9: 141.0}, every={"retrain_every": "7h"})
def test_all_three_train_at_the_same_times_on_the_same_results(script, results, every):
    times = [*PAST, *((START + PERIOD * scan, value) for scan, value in sorted(results.items()))]
    entries = [LabEntry("pen", value, time - 1800, time, "api") for time, value in times]
    table, seen = {"lab": "pen", "script": script} | every, []
    plugin = {"name": "plugin", "type": "tests.probes:Scripted"} | table
    document = {"labs": {"pen": {}}, "scans": {"main": {"period": "1h", "plugins": [plugin]}}}
    rows = History(math.inf, START + PERIOD * np.arange(-1.0, SCANS))
    with tempfile.TemporaryDirectory() as folder:
        config = build_config(document, Path(folder) / "agent.toml")
        for run in (
            lambda: in_the_agent(config, entries),
            lambda: replay(config, rows, entries, START),
            lambda: on_the_bench(table, entries),
        ):
            Scripted.trainings = []
            run()
            seen.append(Scripted.trainings)
    assert seen[0] == seen[1] == seen[2] != []
