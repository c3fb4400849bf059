"""Small plugins with which the tests look at the agent from the inside."""

import ctypes
import logging
import os
import time
from pathlib import Path
from typing import ClassVar

import numpy as np

from sidecut.agent.sdk import (
    Controller,
    Estimator,
    Lab,
    Mv,
    NotReady,
    Settings,
    Tag,
    Trained,
    Window,
)


class CopySettings(Settings):
    source: Tag


class Copy(Estimator[CopySettings]):
    """Gives its input, and raises on 13."""

    def step(self, scan):
        if scan[self.settings.source] == 13:
            raise RuntimeError("unlucky")
        return {"value": scan[self.settings.source]}


class Counter(Estimator[Settings]):
    """Counts its steps, over restarts too."""

    def setup(self):
        self.count = 0

    def step(self, scan):
        self.count += 1
        return {"value": self.count}

    def state(self):
        return {"count": self.count}

    def restore(self, state):
        self.count = state["count"]


class GateSettings(Settings):
    gate: str


def wait_while(path):
    """Hangs for as long as the file exists, and shows that it does."""
    while path.exists():
        path.with_suffix(".entered").touch()
        time.sleep(0.01)


class Hanging(Estimator[GateSettings]):
    def step(self, scan):
        wait_while(Path(self.settings.gate))
        return {"value": 1.0}


class Rogue(Counter, Estimator[GateSettings]):
    """Counts, until the file names a misdeed. It does that once."""

    def step(self, scan):
        gate = Path(self.settings.gate)
        misdeed = gate.read_text() if gate.exists() else ""
        if misdeed == "leak":
            self.hoard = [*getattr(self, "hoard", []), b"x" * 40_000_000]
        elif misdeed:
            gate.unlink()
        if misdeed == "log":
            logging.getLogger("mine").warning("a %s line", "logged")
        if misdeed == "segfault":
            ctypes.string_at(0)
        if misdeed == "hold the lock":
            ctypes.PyDLL(None).sleep(3600)
        return {**super().step(scan), "pid": os.getpid()}


class PushSettings(Settings):
    wish: float | Tag
    mv: Mv


class Push(Controller[PushSettings]):
    """Proposes `wish` whatever its quality, as a careless controller would."""

    def step(self, scan):
        wish = self.settings.wish
        self.saw = scan.actuator(self.settings.mv)
        return {self.settings.mv: scan.reading(wish).value if isinstance(wish, str) else wish}


class MeanSettings(Settings):
    lab: Lab
    gate: str = "no gate"
    note: str = ""


class LastLab(Estimator[MeanSettings]):
    """Gives the newest accepted result."""

    def memory(self):
        return Window(labs=1)

    def start(self, history):
        self.labs = history.labs

    def on_lab(self, result, history):
        self.labs = history.labs

    def step(self, scan):
        return {"value": self.labs[-1].value}


class LabMean(Estimator[MeanSettings]):
    """Its model is the mean of the lab results; `last` is the newest one."""

    tuning = frozenset({"note"})

    def setup(self):
        self.model, self.labs = None, []

    def outputs(self):
        return {"value": "", "last": ""}

    def memory(self):
        return Window(labs=5)

    def start(self, history):
        self.labs = history.labs

    def on_lab(self, result, history):
        self.labs = history.labs

    def training(self):
        return Window(labs=100)

    def train(self, history, current):
        wait_while(Path(self.settings.gate))
        if not history.labs:
            raise NotReady("waiting for a lab result")
        values = np.array([lab.value for lab in history.labs])
        if values[-1] == 66:
            os._exit(1)
        dropped = self.settings.note.split()
        return Trained({"values": values}, scores={"pid": os.getpid()}, dropped=dropped)

    def adopt(self, model):
        self.model = model

    def step(self, scan):
        if self.model is None:
            raise NotReady("no model yet")
        return {"value": self.model["values"].mean(), "last": self.labs[-1].value}


class ScriptedSettings(Settings):
    lab: Lab
    script: list[str]


class Scripted(Estimator[ScriptedSettings]):
    """Its trainings end as the script says, in turn. It notes when and on what they ran."""

    trainings: ClassVar[list] = []

    def training(self):
        return Window(labs=100)

    def train(self, history, current):
        outcome = self.settings.script[len(self.trainings) % len(self.settings.script)]
        self.trainings.append((history.now, [lab.value for lab in history.labs], current))
        if outcome == "not ready":
            raise NotReady("not yet")
        return Trained({"number": (len(self.trainings),)}, promote=outcome == "good")

    def step(self, scan):
        return {"steps": 1.0}
