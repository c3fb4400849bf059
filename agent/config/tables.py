"""The tables of agent.toml that belong to the scan, the labs and the agent as a whole."""

from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import AfterValidator, Field, SecretStr, model_validator

from ..opcua.settings import NodeId
from ..sdk import Duration, Settings

GOOD_CODE = 192
"""What a quality tag gets for good, as in OPC DA."""
Positive = Annotated[float, Field(gt=0)]
Span = Annotated[Duration, Field(gt=0)]


def _rising(pair: tuple[float, float]) -> tuple[float, float]:
    if pair[0] >= pair[1]:
        raise ValueError("expected [lowest, highest]")
    return pair


Range = Annotated[tuple[float, float], AfterValidator(_rising)]


class AgentSettings(Settings):
    """The agent as a whole."""

    name: Annotated[str, Field(pattern=r"^[\w.-]{1,64}$")] = "sidecut"
    """Tells this agent's rows from those of others in a shared database."""
    data_dir: Annotated[str, Field(min_length=1)] = "data"
    """The folder for the SQLite historian, the spool and certificates."""

    def data_path(self, folder: Path) -> Path:
        return folder / Path(self.data_dir).expanduser()


class WriteSettings(Settings):
    """Allows the tag to be written, within these limits."""

    min: float
    """The lowest value to write."""
    max: float
    """The highest value to write."""
    max_move: Positive | None = None
    """The largest distance from the readback in one scan."""
    permit: str | None = None
    """A tag that must be good and equal to `permit_value`, such as the remote/local switch."""
    permit_value: float = 1.0
    """The value of `permit` that allows writing; 1 is true."""
    readback: str | None = None
    """The tag that shows what the DCS holds, if it is not the written tag itself."""
    tolerance: Annotated[float, Field(ge=0)] = 0.0
    """How far the readback may differ from what was written, for a DCS that rounds."""

    @model_validator(mode="after")
    def _ordered(self) -> Self:
        if self.min >= self.max:
            raise ValueError(f"min ({self.min:g}) must be below max ({self.max:g})")
        return self


class TagSettings(Settings):
    """A value on an OPC UA server. A value that fails one of its checks is bad."""

    server: str | None = None
    """A name from `[servers]`. Only `replay` can do without."""
    node: NodeId | None = None
    """The node's id, best with `nsu=`. Only `replay` can do without."""
    unit: str = ""
    """Shown beside the value."""
    range: Range | None = None
    """The lowest and highest believable value."""
    max_age: Span | None = None
    """The greatest age of the value's source time. Many servers renew that only on a change."""
    frozen_after: Span | None = None
    """For how long the value may stay exactly the same."""
    max_rate: Positive | None = None
    """The greatest believable change in a second, in the tag's unit."""
    write: WriteSettings | None = None
    """Without this table the tag cannot be written."""

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.write is None:
            return self
        if self.max_age or self.frozen_after:
            raise ValueError(
                "a constant setpoint is not stale: remove max_age and frozen_after from a tag "
                "that has a write table"
            )
        if self.range and (self.write.min < self.range[0] or self.write.max > self.range[1]):
            raise ValueError("write.min and write.max must lie within range")
        return self


class LabTags(Settings):
    """The tags in which the DCS shows the newest result."""

    value: str
    """The result."""
    sampled_at: str | None = None
    """When the sample was taken. Without it, that is `delay` before the result appeared."""
    id: str | None = None
    """Changes with each result, so that two equal values in a row are both seen."""
    poll: Span = 10.0
    """How often to look. A result is taken once two looks agree."""


class LabSettings(Settings):
    """A property that the laboratory measures."""

    unit: str = ""
    """Shown beside the value. A result that is given in another unit is held."""
    range: Range | None = None
    """A result outside it is held for a person to judge."""
    tolerance: Positive | None = None
    """A result farther than this from the estimate is held. Default: learned from past results."""
    delay: Duration = 0.0
    """The usual time from sampling to reporting, used where a source gives only one of them."""
    tags: LabTags | None = None
    """Take results from OPC UA tags."""


class LabSourceSettings(Settings):
    """A folder or a LIMS database from which lab results are fetched."""

    folder: str | None = None
    """A folder whose CSV and xlsx files are read when they appear or change."""
    url: SecretStr | None = None
    """The SQLAlchemy URL of a LIMS."""
    query: str | None = None
    """A SELECT that gives the columns of a lab file. It is always rolled back."""
    poll: Span = 60.0
    """How often to look."""
    timeout: Span = 45.0
    """A query, or the reading of the folder or of one file, is given up after this long."""

    @model_validator(mode="after")
    def _one_kind(self) -> Self:
        if (self.url is None) != (self.query is None) or (self.folder is None) == (not self.url):
            raise ValueError("give either folder, or url and query")
        return self


class ScanSettings(Settings):
    """Tags and plugins that run together."""

    period: Annotated[Duration, Field(ge=0.01)]
    """The time between two scans."""
    watchdog: str | None = None
    """A writable tag that gets a rolling counter after each whole good scan."""
    record: list[str] = Field(default_factory=list)
    """Tags to record that no plugin reads."""
    isolate: bool | None = None
    """With true, the scan's plugins run together in a process of their own; with false, inside the
    agent. Default: each plugin that runs your own code gets a process, and the others none."""
    max_megabytes: Annotated[float, Field(ge=100)] = 2000.0
    """A plugin's process that holds more memory is ended and started again."""
    plugins: list[dict[str, Any]] = Field(default_factory=list)
    """Written as `[[scans.NAME.plugins]]`, in any order."""


class CommonPluginSettings(Settings):
    """The keys that every plugin's table can have."""

    name: Annotated[str, Field(pattern=r"^\w[\w-]{0,63}$")]
    """Its outputs are the tags `<name>.<output>`."""
    type: str
    """An installed type, or `"file.py:Class"`."""
    mode: Literal["shadow", "active"] = "shadow"
    """Controllers only. In shadow it computes and records, and writes nothing."""
    accept_uncertain: bool = False
    """Go on moving, and keep the watchdog running, when an input or the result is uncertain."""
    retrain_every: Annotated[Duration, Field(ge=1)] | None = None
    """Also retrain at this interval."""
    publish: dict[str, str] = Field(default_factory=dict)
    """Outputs, and the writable tags that get their values."""
    publish_quality: dict[str, str] = Field(default_factory=dict)
    """Outputs, and the writable tags that get their quality: 192 good, 64 uncertain, 0 bad."""


class TrainingSettings(Settings):
    """Where and for how long models are trained."""

    timeout: Span = 1800.0
    """A training that takes longer is stopped."""
    dask: str | None = None
    """The address of a Dask scheduler, such as `"tcp://cluster:8786"`."""


class StandbySettings(Settings):
    """Makes the agent one of an active and standby pair, which share a name and a database."""

    lease: Annotated[Duration, Field(ge=1)] = 15.0
    """How long the standby waits after the active agent's last sign of life."""
