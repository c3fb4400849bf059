"""The fast decoder against asyncua's, on generated responses."""

import math
import struct
from datetime import UTC, datetime

import numpy as np
import pytest
from asyncua import ua
from asyncua.common.utils import Buffer
from asyncua.ua.ua_binary import struct_from_binary, struct_to_binary
from hypothesis import given, settings
from hypothesis import strategies as st

from sidecut.agent.opcua import decoder
from sidecut.agent.opcua.decoder import Undecodable, decode_values

Type = ua.VariantType
TIMES = st.datetimes(datetime(1700, 1, 1), datetime(9000, 1, 1), timezones=st.just(UTC))  # noqa: DTZ001
SCALARS = {
    Type.Boolean: st.booleans(),
    Type.Float: st.floats(width=32),
    Type.Double: st.floats(),
    Type.DateTime: TIMES,
    Type.String: st.none() | st.text(max_size=5) | st.floats().map(repr),
    Type.LocalizedText: st.builds(ua.LocalizedText, st.text(max_size=5)),
    Type.ByteString: st.none() | st.binary(max_size=5),
    Type.Guid: st.uuids(),
    Type.NodeId: st.builds(ua.NodeId, st.integers(1, 99999)),
    Type.ExtensionObject: st.just(ua.Range(0, 1)) | st.just(ua.ExtensionObject()),
}
for signed, unsigned, bits in (
    (Type.SByte, Type.Byte, 8),
    (Type.Int16, Type.UInt16, 16),
    (Type.Int32, Type.UInt32, 32),
    (Type.Int64, Type.UInt64, 64),
):
    SCALARS[signed] = st.integers(-(2 ** (bits - 1)), 2 ** (bits - 1) - 1)
    SCALARS[unsigned] = st.integers(0, 2**bits - 1)


def variants_of(kind):
    values = st.one_of(SCALARS[kind], SCALARS[kind], st.lists(SCALARS[kind], max_size=2))
    return values.map(lambda value: ua.Variant(value, kind))


DATA_VALUES = st.builds(
    ua.DataValue,
    Value=st.one_of(st.just(ua.Variant()), *map(variants_of, SCALARS)),
    StatusCode=st.sampled_from([None, ua.StatusCode()])
    | st.builds(ua.StatusCode, st.integers(0, 3).map(lambda severity: severity << 30 | 0x300400)),
    SourceTimestamp=st.none() | TIMES,
    ServerTimestamp=st.none() | TIMES,
    SourcePicoseconds=st.none(),
    ServerPicoseconds=st.none() | st.integers(0, 9999),
)


def response(*encoded):
    return struct.pack("<i", len(encoded)) + b"".join(encoded) + struct.pack("<i", -1)


def expected(result):
    """The value and quality of a DataValue as asyncua decoded it."""
    value, kind = result.Value.Value, result.Value.VariantType
    quality = min((result.StatusCode or ua.StatusCode()).value >> 30, 2)
    if quality == 2 or result.Value.is_array:
        return math.nan, 2
    if kind in (Type.String, Type.LocalizedText):
        text = getattr(value, "Text", value) or ""
        try:
            number = float(text) if text.strip().isascii() and "_" not in text else math.nan
        except ValueError:
            number = math.nan
        return (number if math.isfinite(number) else math.nan), quality
    if kind == Type.DateTime:
        return value.timestamp(), quality
    if 1 <= kind.value <= 11 and math.isfinite(value):
        return float(value), quality
    return math.nan, 2


@settings(max_examples=150)
@given(st.lists(DATA_VALUES, max_size=8))
def test_it_agrees_with_asyncua(results):
    encoded = [struct_to_binary(result) for result in results]
    batch = decode_values(response(*encoded))
    assert len(batch.values) == len(results)
    for row, data in enumerate(encoded):
        result = struct_from_binary(ua.DataValue, Buffer(data))
        value, quality = expected(result)
        exactness = 1e-15 if result.Value.VariantType == Type.DateTime else 0
        np.testing.assert_allclose(batch.values[row], value, rtol=exactness)
        assert batch.qualities[row] == quality
        stamp = result.SourceTimestamp
        np.testing.assert_allclose(
            batch.source_times[row], stamp.timestamp() if stamp else math.nan, rtol=1e-15
        )
        assert bool(batch.reason(row)) == (quality != 0 or math.isnan(value))


def test_picoseconds_lie_between_the_two_times_as_the_standard_says():
    ticks = 116_444_736_000_000_000 + 10**7
    full = struct.pack("<BBdIqHqH", 0x3F, 11, 2.5, 0x40000000, ticks, 7, 2 * ticks, 9)
    batch = decode_values(response(full, b"\x00", struct.pack("<BBBq", 0x05, 1, 255, 0)))
    np.testing.assert_array_equal(batch.values, [2.5, np.nan, 1])
    np.testing.assert_array_equal(batch.source_times, [1, np.nan, np.nan])
    assert batch.qualities.tolist() == [1, 2, 0]


def test_only_odd_values_take_the_slow_way(monkeypatch):
    calls, slow = [], decoder.variant_from_binary
    monkeypatch.setattr(decoder, "variant_from_binary", lambda data: calls.append(1) or slow(data))
    plain = struct_to_binary(ua.DataValue(1.5))
    bad = struct.pack("<BI", 0x02, ua.StatusCodes.BadNodeIdUnknown)
    odd = [struct_to_binary(ua.DataValue(value)) for value in ("AUTO", [1.0, 2.0])]
    batch = decode_values(response(*[plain] * 500, bad, *odd, *[plain] * 500))
    assert (len(calls), np.nansum(batch.values)) == (2, 1500)


def test_a_structure_that_asyncua_cannot_read_spoils_no_neighbour():
    range_without_fields = struct.pack("<BBBBHBi", 0x01, 22, 1, 0, 886, 1, 0)
    batch = decode_values(response(range_without_fields, struct_to_binary(ua.DataValue(1.5))))
    assert (batch.qualities.tolist(), batch.values[1]) == ([2, 0], 1.5)


def test_a_cut_off_answer_gives_no_values():
    whole = response(*(struct_to_binary(ua.DataValue(value)) for value in (1.5, "AUTO", 2)))
    for length in range(len(whole)):
        with pytest.raises(Undecodable):
            decode_values(whole[:length])


@given(st.integers(-1, 4), st.lists(st.sampled_from(b"\0\0\1\1\2\5\x0b\x0c\x16\x8b\xff")))
def test_any_bytes_give_a_sound_batch_or_undecodable(count, noise):
    try:
        batch = decode_values(struct.pack("<i", count) + bytes(noise) + bytes(4))
    except Undecodable:
        return
    for row, value in enumerate(batch.values):
        assert math.isfinite(value) or batch.reason(row)
