"""Rows packed as bytes, the form in which they wait for the database."""

import functools
import json
import struct
import zlib
from collections.abc import Iterator, Sequence
from dataclasses import fields
from enum import IntEnum
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..records import Event, LabEntry, WriteAttempt

Record = Event | WriteAttempt | LabEntry

_KINDS: dict[str, type[Record]] = {"event": Event, "write": WriteAttempt, "lab": LabEntry}
_NAMES = {kind: name for name, kind in _KINDS.items()}
# A spool outlasts an upgrade, so these keys never change. They pair with a record's fields by
# position, whatever those are called.
_KEYS = {
    "event": "time severity source message user",
    "write": "time tag plugin requested written outcome reason id",
    "lab": "property value sampled_at reported_at source censored sample_id user status reason "
    "estimate id unit held_for withdrawn_by",
}
# Bytes of tag names, scans.
_HEADER = struct.Struct("<II")


class Lane(IntEnum):
    """When room runs out, a lane gives way to the higher ones."""

    READINGS = 0
    EVENTS = 1
    VITAL = 2
    """Audit rows and lab results."""


class QueueItem(NamedTuple):
    """Delivered whole and once: within a stream, numbers rise and arrive in order."""

    stream: str
    """One lane of one run of the agent, so a copied or restored spool is never mistaken for one
    that was delivered."""
    number: int
    lane: Lane
    rows: int
    payload: bytes

    @property
    def size(self) -> int:
        """Bytes that it takes in the spool, roughly."""
        return len(self.payload) + 100


class Scans(NamedTuple):
    """Readings of the same tags at several times."""

    tags: tuple[str, ...]
    times: NDArray[np.float64]
    values: NDArray[np.float64]
    """Shape (times, tags)."""
    qualities: NDArray[np.uint8]


def batches(items: Sequence[QueueItem], enough_bytes: int) -> Iterator[list[QueueItem]]:
    batch: list[QueueItem] = []
    size = 0
    for item in items:
        batch.append(item)
        size += item.size
        if size >= enough_bytes:
            yield batch
            batch, size = [], 0
    if batch:
        yield batch


def encode_scans(scans: Scans) -> bytes:
    names = _encode_names(scans.tags)
    return b"".join(
        [
            _HEADER.pack(len(names), len(scans.times)),
            names,
            scans.times.astype("<f8").tobytes(),
            scans.values.astype("<f8").tobytes(),
            scans.qualities.tobytes(),
        ]
    )


def decode_scans(payload: bytes) -> Scans:
    length, count = _HEADER.unpack_from(payload)
    start = _HEADER.size + length
    tags = _decode_names(payload[_HEADER.size : start])
    shape = count, len(tags)
    numbers = np.frombuffer(payload, "<f8", count * (1 + len(tags)), start)
    qualities = np.frombuffer(payload, np.uint8, offset=start + numbers.nbytes)
    return Scans(tags, numbers[:count], numbers[count:].reshape(shape), qualities.reshape(shape))


def encode_record(record: Record) -> bytes:
    kind = _NAMES[type(record)]
    content = {key: getattr(record, name) for key, name in _field_names(kind).items()}
    return json.dumps([kind, content], default=float).encode()


def decode_record(payload: bytes) -> Record:
    kind, content = json.loads(payload)
    names = _field_names(kind)
    return _KINDS[kind](**{names[key]: value for key, value in content.items()})


@functools.cache
def _field_names(kind: str) -> dict[str, str]:
    """The field for each stored key."""
    names = [field.name for field in fields(_KINDS[kind])]
    return dict(zip(_KEYS[kind].split(), names, strict=True))


@functools.lru_cache(maxsize=256)
def _encode_names(tags: tuple[str, ...]) -> bytes:
    return zlib.compress(json.dumps(tags).encode())


@functools.lru_cache(maxsize=256)
def _decode_names(packed: bytes) -> tuple[str, ...]:
    return tuple(json.loads(zlib.decompress(packed)))
