"""Decodes the DataValues of a Read response into arrays (OPC UA Part 6, 5.2.2.17).

A DataValue is a mask byte and then, as the mask says: a Variant (a type byte and the value), a
status, a source time and its picoseconds, a server time and its picoseconds. For a single number
the first two bytes fix the length, so one quick walk finds where each DataValue starts and NumPy
gathers the fields. Any other Variant goes to asyncua's decoder, alone: its neighbours stay fast.
"""

import math
import re
import struct
from typing import Any

import numpy as np
from asyncua import ua
from asyncua.common.utils import Buffer
from asyncua.ua.ua_binary import Primitives, nodeid_from_binary, variant_from_binary
from numpy.typing import NDArray

from ..sdk.scan import Quality
from .batch import Batch
from .datatypes import NUMBER_TYPES

_HAS_VALUE, _HAS_STATUS, _HAS_SOURCE_TIME = 0x01, 0x02, 0x04
_FIELD_SIZES = {_HAS_STATUS: 4, _HAS_SOURCE_TIME: 8, 0x08: 8, 0x10: 2, 0x20: 2}
_NULL, _DATE_TIME, _STRUCTURE, _IS_ARRAY = 0, 13, 22, 0x80
_DTYPES = {kind.id: np.dtype("<" + kind.letter.replace("?", "B")) for kind in NUMBER_TYPES.values()}
_DTYPES[_DATE_TIME] = np.dtype("<q")

# A DateTime counts 100 ns from 1601. Zero and anything from the end of 9999 on mean "no time".
_TICKS_AT_1970 = 116_444_736_000_000_000
_LAST_TICK = 2_650_467_743_990_000_000
_NUMBER = re.compile(r"[+-]?([0-9]+(\.[0-9]*)?|\.[0-9]+)([eE][+-]?[0-9]+)?")

# Bytes that follow the Variant, by mask.
_TAIL = [sum(size for bit, size in _FIELD_SIZES.items() if mask & bit) for mask in range(64)]
_VALUE_SIZES = {_NULL: 0} | {kind: dtype.itemsize for kind, dtype in _DTYPES.items()}
# A DataValue's length by its first and second byte; 0 where those do not fix it.
_LENGTHS = [
    [2 + _VALUE_SIZES[kind] + tail if kind in _VALUE_SIZES else 0 for kind in range(256)]
    if mask & _HAS_VALUE
    else [1 + tail] * 256
    for mask, tail in enumerate(_TAIL)
]
_TAILS = np.array(_TAIL)


class Undecodable(ValueError):
    """The bytes are not an array of DataValues."""


def seconds_from_ticks(ticks: NDArray[np.int64]) -> NDArray[np.float64]:
    """OPC UA DateTimes as seconds since 1970; NaN for "no time"."""
    return np.where((ticks > 0) & (ticks < _LAST_TICK), (ticks - _TICKS_AT_1970) / 1e7, np.nan)


def decode_values(data: bytes) -> Batch:
    """`data` is a Read response from its Results on: a count, DataValues, diagnostics."""
    try:
        bounds, others = _walk(data)
    except Exception as error:  # asyncua raises many kinds
        raise Undecodable(f"the server's answer cannot be decoded ({error})") from error
    padded = data + bytes(8)
    starts, ends = bounds[:-1], bounds[1:]
    masks = _gather(padded, starts, np.dtype("B"))
    kinds = np.where(masks & _HAS_VALUE, _gather(padded, starts + 1, np.dtype("B")), _NULL)

    values = np.full(len(starts), np.nan)
    for kind in np.flatnonzero(np.bincount(kinds)).tolist():
        if kind in _DTYPES:
            rows = np.flatnonzero(kinds == kind)
            numbers = _gather(padded, starts[rows] + 2, _DTYPES[kind])
            if kind == _DATE_TIME:
                numbers = seconds_from_ticks(numbers)
            with np.errstate(invalid="ignore"):  # a signalling NaN
                values[rows] = numbers != 0 if kind == 1 else numbers

    tails = ends - _TAILS[masks]
    has_status = masks & _HAS_STATUS != 0
    statuses = _gather(padded, tails, np.dtype("<u4")) * has_status
    ticks = _gather(padded, tails + 4 * has_status, np.dtype("<q"))
    source_times = seconds_from_ticks(ticks * (masks & _HAS_SOURCE_TIME != 0))
    batch = Batch(values, np.minimum(statuses >> 30, 2).astype(np.uint8), source_times, statuses)

    usable = batch.qualities != Quality.BAD
    for row in np.flatnonzero(usable & ~np.isfinite(values)).tolist():
        if row in others:
            _take_other(batch, row, others[row])
        elif kinds[row] in (_NULL, _DATE_TIME):
            batch.problems[row] = "the server sent no value"
        else:
            batch.problems[row] = f"the server sent {values[row]}"
    batch.qualities[list(batch.problems)] = Quality.BAD
    values[batch.qualities == Quality.BAD] = np.nan
    return batch


def _walk(data: bytes) -> tuple[NDArray[np.intp], dict[int, Any]]:
    """Where each DataValue starts and the last one ends, and the Variants that are no numbers."""
    (count,) = struct.unpack_from("<i", data)
    position, lengths = 4, _LENGTHS
    bounds, others = [position], {}
    for row in range(count):
        length = lengths[data[position]][data[position + 1]]
        if not length:
            rest = Buffer(data, position + 1)
            others[row] = _other_variant(data[position + 1], rest)
            if rest.cur_pos <= position + 1:
                raise ValueError("a negative length")
            length = rest.cur_pos - position + _TAIL[data[position]]
        position += length
        bounds.append(position)
    if position + 4 > len(data):
        raise ValueError("it ends early")
    return np.array(bounds, np.intp), others


def _other_variant(kind: int, rest: Buffer) -> Any:
    if kind not in (_STRUCTURE, _STRUCTURE | _IS_ARRAY):
        return variant_from_binary(rest)
    # Structures are skipped unread, so that one which asyncua misreads spoils no neighbour.
    rest.skip(1)
    for _ in range(Primitives.Int32.unpack(rest) if kind & _IS_ARRAY else 1):
        nodeid_from_binary(rest)
        if rest.read(1) != b"\0":
            rest.skip(max(Primitives.Int32.unpack(rest), 0))
    return None


def _take_other(batch: Batch, row: int, variant: Any) -> None:
    if variant is None:
        batch.problems[row] = "the value is a structure, not a single number"
    elif variant.is_array:
        batch.problems[row] = "the value is an array, not a single number"
    elif variant.VariantType in (ua.VariantType.String, ua.VariantType.LocalizedText):
        text = getattr(variant.Value, "Text", variant.Value) or ""
        # asyncua keeps bytes that are not UTF-8 as surrogates, which no database takes.
        batch.texts[row] = text.encode(errors="replace").decode()
        if _NUMBER.fullmatch(text.strip()) and math.isfinite(number := float(text.strip())):
            batch.values[row] = number
    else:
        batch.problems[row] = f"the value is of type {variant.VariantType.name}, not a number"


def _gather(data: bytes, offsets: NDArray[np.intp], dtype: np.dtype[Any]) -> NDArray[Any]:
    """The numbers that start at these byte offsets."""
    at_every_byte: NDArray[Any] = np.ndarray(
        len(data) - dtype.itemsize + 1, dtype, data, strides=(1,)
    )
    return at_every_byte[offsets]
