"""The `[files]` table of agent.toml, which is also the flags of the commands that read files."""

import codecs
import re
from collections.abc import Mapping
from datetime import UTC, timedelta, timezone, tzinfo
from difflib import get_close_matches
from functools import cache
from typing import Any, Literal
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError, available_timezones

from pydantic import Field, ValidationError, field_validator

from ..errors import InputError
from ..sdk.settings import Settings


class FileOptions(Settings):
    """How to read history and lab files, where a file does not say so itself."""

    timezone: str = "UTC"
    """Zone of times that carry no offset: a name such as Europe/Berlin, or an offset: +03:30."""
    date_order: Literal["auto", "day-first", "month-first", "year-first"] = "auto"
    """How to read 01/02/03. With auto, the file's own dates must prove the order."""
    repeated_hour: Literal["auto", "first", "second", "skip"] = "auto"
    """Which pass of the repeated autumn hour is meant, where the order of rows does not tell."""
    decimal: Literal["auto", "point", "comma", "slash"] = "auto"
    """The decimal mark. With auto, the file's own numbers must prove it."""
    encoding: str | None = None
    """Encoding of a text file without a byte-order mark, such as cp1252. Detected if not given."""
    sheet: str | None = None
    """Name or number (from 1) of the sheet to read, in a workbook with several tables."""
    columns: dict[str, str] = Field(default_factory=dict)
    """Our name = the file's name, for a tag, a lab property, or one of the columns time, date,
    tag, value, quality, sampled_at, reported_at, property, sample_id, status and unit."""
    missing: list[str] = Field(default_factory=list)
    """Numbers or words that stand for "no value", such as -9999, beside the usual ones."""
    good_quality: list[str] = Field(default_factory=list)
    """The codes that mean good in a history file's quality column. All others then mean bad."""

    @field_validator("timezone")
    @classmethod
    def _known_zone(cls, name: str) -> str:
        find_zone(name)
        return name

    @field_validator("encoding")
    @classmethod
    def _known_encoding(cls, name: str | None) -> str | None:
        if name is None:
            return None
        try:
            "a".encode(name)
            return codecs.lookup(name).name
        except (LookupError, ValueError):
            raise ValueError(f"unknown encoding {name!r}; try utf-8, utf-16 or cp1252") from None

    @field_validator("sheet", mode="before")
    @classmethod
    def _sheet_number(cls, given: object) -> object:
        return str(given) if type(given) is int else given

    @field_validator("missing", "good_quality", mode="before")
    @classmethod
    def _numbers_as_text(cls, given: object) -> object:
        if isinstance(given, list):
            return [str(item) if type(item) in (int, float) else item for item in given]
        return given

    @field_validator("columns")
    @classmethod
    def _no_empty_name(cls, columns: dict[str, str]) -> dict[str, str]:
        for ours, theirs in columns.items():
            if not ours.strip() or not theirs.strip():
                raise ValueError(f"{ours!r} = {theirs!r} needs a name on both sides")
        return columns

    @property
    def zone(self) -> tzinfo:
        return find_zone(self.timezone)

    def overridden(self, flags: Mapping[str, Any]) -> "FileOptions":
        """With the flags that were given (not None) on top. `columns` and `missing` add up."""
        merged = self.model_dump(exclude_unset=True)
        for key, value in flags.items():
            if value is None:
                continue
            if key == "columns" and isinstance(value, Mapping):
                value = {**self.columns, **value}
            elif key == "missing" and isinstance(value, list | tuple):
                value = [*self.missing, *value]
            merged[key] = value
        try:
            return FileOptions.model_validate(merged)
        except ValidationError as error:
            problem = error.errors()[0]
            flag = str(problem["loc"][0]).replace("_", "-")
            raise InputError(f"--{flag}: {problem['msg'].removeprefix('Value error, ')}") from None


def option(key: str, *values: str) -> str:
    """An option as messages name it: by its flag and by its key."""
    flags = " or ".join(f"--{key.replace('_', '-')} {value}" for value in values)
    return f"{flags} ({key} under [files] in agent.toml)"


@cache
def find_zone(name: str) -> tzinfo:
    """The zone with an IANA name (in any letter case) or a fixed offset."""
    if name.upper() in ("UTC", "GMT", "Z"):
        return UTC
    if match := re.fullmatch(r"(?i:UTC|GMT)?([+-])(0?\d|1[0-4])(?::?([0-5]\d))?", name):
        offset = timedelta(hours=int(match[2]), minutes=int(match[3] or 0))
        return timezone(-offset if match[1] == "-" else offset)
    try:
        return ZoneInfo(name)
    except (ZoneInfoNotFoundError, ValueError, OSError):
        known = {zone.lower(): zone for zone in available_timezones()}
    if name.lower() in known:
        return ZoneInfo(known[name.lower()])
    by_city = {key.rpartition("/")[2]: zone for key, zone in sorted(known.items())} | known
    near = get_close_matches(name.lower(), by_city, n=1, cutoff=0.8)
    advice = f"did you mean {by_city[near[0]]}?" if near else "use a name such as Europe/Berlin"
    raise ValueError(f"unknown time zone {name!r}; {advice}")
