"""A process that records without pause and prints what it has been promised, for killing.

Arguments: data folder, database URL, agent name, run number, and "die-before-trim" or "go-on".
"""

import itertools
import os
import signal
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np

from sidecut.agent.historian.recording.recorder import Recorder
from sidecut.agent.historian.recording.spool import Spool
from sidecut.agent.historian.records import Event, LabEntry, ModelVersion, WriteAttempt
from sidecut.agent.historian.settings import HistorianSettings
from sidecut.agent.historian.store import Historian


def main(folder, url, agent, run, manner):
    if manner == "die-before-trim":
        Spool.trim = lambda *_: os.kill(os.getpid(), signal.SIGKILL)
    settings = HistorianSettings(url=url)
    historian = Historian(settings, Path(folder), agent)
    recorder = Recorder(historian, Path(folder), settings)
    recorder.start()
    for step in itertools.count(int(run) * 10**6):
        time = 1.7e9 + step
        recorder.readings(time, ("a",), np.array([step]), np.zeros(1, np.uint8))
        recorder.event(Event(time, "info", "test", str(step)))
        attempt = WriteAttempt(time, "sp", "pi", step, None, "unknown")
        recorder.writes([attempt]).result()
        recorder.writes([replace(attempt, outcome="written", written=step)]).result()
        # A typed result and its correction: delivered twice, they would add rows.
        for value in (-1, step):
            recorder.lab(LabEntry("pen", value, time, time, "cli")).result()
        historian.models.add(ModelVersion("pen", "f", time, "lab", "active"), str(step).encode())
        print(step, flush=True)


if __name__ == "__main__":
    main(*sys.argv[1:])
