"""The classes that plugins derive from."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, ClassVar, Generic, Literal, TypeAlias, TypeVar, get_args

from .history import History, LabResult, Window
from .scan import Outputs, Scan
from .settings import Settings

SettingsT = TypeVar("SettingsT", bound=Settings)
Severity: TypeAlias = Literal["info", "warning", "error"]

State: TypeAlias = dict[str, Any]
"""What can be stored: numbers, text, None and NumPy arrays, in lists and dicts with text keys."""


@dataclass(frozen=True)
class Trained:
    """What one training gave."""

    model: State
    promote: bool = True
    """Whether the model should replace the current one."""
    reason: str = ""
    """Why, or why not."""
    scores: Mapping[str, float] = field(default_factory=dict)
    """The agent reads two: `rmse`, the error on data that the model had not learned, and
    `rmse_in_use`, that of `current` on the same data."""
    tables: Mapping[str, Sequence[Mapping[str, float | str]]] = field(default_factory=dict)
    """Shown to the user: a title, and rows that map a column's heading to its cell."""
    dropped: Sequence[str] = ()
    """The inputs that the model had to do without, because they were missing or constant."""


class Plugin(ABC, Generic[SettingsT]):
    """A step that runs in each scan. Only `step` is required.

    The agent calls `setup`; then `adopt` and `restore`, if it has something stored; then `start`;
    then `step` once a scan, with `adopt`, `on_lab` and `state` in between. No two calls overlap.
    `train` runs on another instance in another process, after `setup` alone.
    """

    settings_class: ClassVar[type[Settings]] = Settings
    """Taken from the brackets in `Estimator[MySettings]`."""
    tuning: ClassVar[frozenset[str]] = frozenset()
    """Settings that can change without making the stored model and state unfit for use."""

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        for base in cls.__dict__.get("__orig_bases__", ()):
            for argument in get_args(base):
                if isinstance(argument, type) and issubclass(argument, Settings):
                    cls.settings_class = argument

    def __init__(
        self,
        settings: SettingsT,
        *,
        name: str,
        period: float,
        folder: Path,
        units: Mapping[str, str],
    ) -> None:
        self.settings = settings
        self.name = name
        self.period = period
        """Seconds between two scans."""
        self.folder = folder
        """The folder of agent.toml, where relative paths start."""
        self.units = units
        """The unit of each tag and lab property that has one."""
        self._events: list[tuple[Severity, str]] = []
        self.setup()

    def setup(self) -> None:
        """Create attributes here. A ValueError is shown as an error in agent.toml."""

    def outputs(self) -> Mapping[str, str] | None:
        """Each output's name and unit. If given, misspelt references to them are found early."""
        return None

    @abstractmethod
    def step(self, scan: Scan) -> Outputs:
        """Compute this scan's outputs. Any exception, NaN or infinity makes them bad."""

    def event(self, message: str, severity: Severity = "info") -> None:
        """Record an event. Use it for changes, not in every scan."""
        self._events.append((severity, message))

    def memory(self) -> Window:
        """The past that `start` and `on_lab` get."""
        return Window()

    def start(self, history: History) -> None:
        """Called once before the first step."""

    def on_lab(self, result: LabResult, history: History) -> None:
        """A result was accepted or no longer counts. A correction is one call of each kind.

        `history` already shows the change, and may show further ones whose calls follow.
        """

    def training(self) -> Window | None:
        """The past that `train` gets, or None if there is nothing to train."""
        return None

    def train(self, history: History, current: State | None) -> Trained:
        """Fit a model; raise NotReady if the data do not suffice. Leave `current` unchanged.

        Called while there is no model, after each change in lab results, and on request.
        """
        raise NotImplementedError(f"{type(self).__name__} has `training` but no `train`")

    def adopt(self, model: State) -> None:
        """Use this model from the next step on. If it raises, the old one must stay in use."""

    def state(self) -> State | None:
        """What to keep over a restart, apart from the model."""
        return None

    def restore(self, state: State) -> None:
        """Go on from what `state` returned, possibly long ago."""


class Estimator(Plugin[SettingsT]):
    """A plugin that computes values and moves nothing."""


class Controller(Plugin[SettingsT]):
    """A plugin that proposes values for the tags in its `Mv` settings.

    An output named after such a tag is a proposal to the write guard; leave it out to make no
    move. The guard passes it only in active mode, and only while every input is good.
    """
