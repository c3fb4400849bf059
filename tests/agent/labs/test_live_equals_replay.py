"""The historian and a replay reach the same verdicts, against the same estimates."""

import math
from dataclasses import replace
from pathlib import Path

import numpy as np

from sidecut.agent.config.load import build_config
from sidecut.agent.historian.records import LabEntry
from sidecut.agent.labs.blunder_rule import Expectation
from sidecut.agent.labs.book import LabBook
from sidecut.agent.labs.judge_stored import review
from sidecut.agent.replay.engine import replay
from sidecut.agent.sdk import History
from tests.agent.historian.support import START, load

PERIOD = 600.0
TIMES = START + PERIOD * np.arange(300)
PROBE = """
from sidecut.agent.sdk import Estimator, Lab, Settings, Tag

class Keys(Settings):
    lab: Lab
    source: Tag

class Band(Estimator[Keys]):
    def outputs(self):
        return {"value": "", "low": "", "high": ""}

    def step(self, scan):
        value = scan[self.settings.source]
        return {"value": value, "low": value - 5, "high": value + 5}
"""


def random_entries(random, name, truth):
    """Late and instant results, blunders, shifts, units, copies, corrections and withdrawals."""
    entries, shift = [], 0.0
    for row in range(2, len(TIMES) - 20, 10):
        shift = random.choice([shift, 0, 40], p=[0.8, 0.1, 0.1])
        value = round(truth[row] + shift + random.choice([0, 60], p=[0.9, 0.1]), 1)
        sampled = TIMES[row] + random.choice([0, 250])
        reported = sampled + random.choice([0, 900, 9000])
        unit = str(random.choice(["", "dmm", "mm"], p=[0.6, 0.3, 0.1]))
        sample_id = random.choice(["", f"S{row}"])
        entry = LabEntry(name, value, sampled, reported, "lims", "", sample_id, unit=unit)
        later = reported + 700
        sequels = [
            replace(entry, sampled_at=later, reported_at=later, source="cli"),
            replace(entry, value=round(truth[row]), reported_at=later),
            replace(entry, value=math.nan, reported_at=later, status="withdrawn"),
        ]
        entries += [entry, *(sequel for sequel in sequels if random.random() < 0.12)]
    return entries


def verdicts(entries):
    standing = [entry for entry in entries if entry.status in ("accepted", "held")]
    return [replace(entry, id=0) for entry in standing]


def test_random_results_get_the_same_verdicts(historian, tmp_path):
    random, names = np.random.default_rng(12), ["a", "b"]
    (tmp_path / "band.py").write_text(PROBE)
    plugins = [
        {"name": f"{n}_sensor", "type": "band.py:Band", "lab": n, "source": "x"} for n in names
    ]
    document = {
        "labs": {name: {"unit": "0.1 mm", "range": [10, 170]} for name in names},
        "scans": {"main": {"period": "10min", "plugins": plugins}},
    }
    config = build_config(document, tmp_path / "agent.toml", replay=True)
    truth = 85 + np.cumsum(random.normal(0, 0.5, len(TIMES)))
    # Bad stretches, both shorter and longer than an estimate may be old.
    bad = np.convolve(random.random(len(TIMES)) < 0.1, np.ones(3), "same") > 0
    history = History(0.0, TIMES, {"x": np.where(bad, np.nan, truth + random.normal(0, 2, 300))})
    entries = [entry for name in names for entry in random_entries(random, name, truth)]

    replayed = replay(config, history, entries, TIMES[0])
    load(historian, TIMES, **replayed.outputs)
    for entry in sorted(entries, key=lambda entry: (entry.reported_at, entry.sampled_at)):
        historian.labs.add([entry])
        review(historian, config, entry.reported_at)

    for name in names:
        assert verdicts(historian.labs.list(name)) == verdicts(replayed.labs[name])
    stored = historian.labs.list()
    assert {entry.held_for for entry in stored} == {"", "unit", "range", "repeat", "surprise"}
    assert any("confirmed" in entry.reason for entry in stored)
    at_once = [
        e for e in verdicts(stored) if e.reported_at == e.sampled_at and e.sampled_at in TIMES
    ]
    own_scan = dict(zip(TIMES, history.columns["x"], strict=True))
    assert at_once and all(entry.estimate != own_scan[entry.sampled_at] for entry in at_once)


def test_an_import_is_judged_in_the_order_of_its_reports(historian):
    config = build_config({"labs": {"pen": {"tolerance": 10}}}, Path("agent.toml"))
    entries = [
        LabEntry("pen", value, START + 3600 * sampled, START + 3600 * reported, "file")
        for value, sampled, reported in ((85, 0, 1), (140, 4, 12), (139, 8, 9))
    ]
    historian.labs.add(entries)
    review(historian, config, START)
    book = LabBook(entries[:1], config.labs, lambda _: Expectation())
    for entry in entries[1:]:
        book.add(entry)
    assert [result.value for result in book.advance(math.inf)] == [85]
    assert verdicts(historian.labs.list()) == verdicts(book.standing["pen"])
