"""The stored form of models and plugin state: a ZIP file of one JSON document and .npy arrays."""

import io
import json
import zipfile
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .plugin import State

FORMAT = 1
_ARRAY = "$array"


def pack(state: State) -> bytes:
    """The bytes to store. Raises TypeError for what cannot be stored; nothing is pickled."""
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w") as archive:

        def put(name: str, content: bytes) -> None:
            # A bare ZipInfo has a fixed date, so equal states give equal bytes.
            archive.writestr(zipfile.ZipInfo(name), content, zipfile.ZIP_DEFLATED, 1)

        def refer(array: NDArray[Any]) -> dict[str, str]:
            name, content = f"{len(archive.filelist)}.npy", io.BytesIO()
            np.save(content, array, allow_pickle=False)
            put(name, content.getvalue())
            return {_ARRAY: name}

        put("state.json", json.dumps({"format": FORMAT, "state": _plain(state, refer)}).encode())
    return buffer.getvalue()


def as_stored(state: State) -> State:
    """A copy such as `unpack(pack(state))` gives, without the cost of the file."""
    copy: State = _plain(state, lambda array: np.array(array, order="A"))
    return copy


def _plain(item: Any, for_array: Callable[[NDArray[Any]], object]) -> Any:
    if isinstance(item, np.generic):
        return item.item()
    if item is None or isinstance(item, str | int | float):
        return item
    if isinstance(item, np.ndarray) and not item.dtype.hasobject:
        return for_array(item)
    if isinstance(item, dict):
        if not all(isinstance(key, str) and key != _ARRAY for key in item):
            raise TypeError(f"keys must be text other than {_ARRAY!r}: {list(item)[:5]}")
        return {key: _plain(value, for_array) for key, value in item.items()}
    if isinstance(item, list | tuple):
        return [_plain(value, for_array) for value in item]
    raise TypeError(
        f"a {type(item).__name__} cannot be stored: use numbers, text, lists, dicts "
        "and numeric NumPy arrays"
    )


def unpack(stored: bytes) -> State:
    """The state that `pack` was given, with tuples as lists. Raises ValueError if unreadable."""
    try:
        with zipfile.ZipFile(io.BytesIO(stored)) as archive:

            def revive(item: dict[str, Any]) -> Any:
                if _ARRAY not in item:
                    return item
                return np.load(io.BytesIO(archive.read(item[_ARRAY])), allow_pickle=False)

            document = json.loads(archive.read("state.json"), object_hook=revive)
    except Exception as error:  # zipfile, zlib, json and NumPy each have errors of their own.
        raise ValueError(f"the stored data are damaged: {error}") from error
    if document["format"] > FORMAT:
        raise ValueError(f"stored in format {document['format']} by a newer sidecut")
    state: State = document["state"]
    return state
