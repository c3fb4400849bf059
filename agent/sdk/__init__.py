"""All that a plugin may import. The kit for testing one is `sidecut.agent.sdk.testing`.

Times are seconds since 1970-01-01 UTC and durations are seconds, both as floats.
"""

from .history import History, LabResult, Window
from .loading import load_class
from .plugin import Controller, Estimator, Plugin, State, Trained
from .scan import Actuator, NotReady, Outputs, Quality, Scan, Value
from .settings import Duration, Lab, Mv, Settings, Tag

__all__ = [
    "Actuator",
    "Controller",
    "Duration",
    "Estimator",
    "History",
    "Lab",
    "LabResult",
    "Mv",
    "NotReady",
    "Outputs",
    "Plugin",
    "Quality",
    "Scan",
    "Settings",
    "State",
    "Tag",
    "Trained",
    "Value",
    "Window",
    "load_class",
]
