"""The stored form of models and plugin state: a ZIP file of one JSON document and .npy arrays."""

import io
import json
import zipfile
from typing import Any

import numpy as np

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

        def plain(item: Any) -> Any:
            if isinstance(item, np.ndarray) and not item.dtype.hasobject:
                name, content = f"{len(archive.filelist)}.npy", io.BytesIO()
                np.save(content, item, allow_pickle=False)
                put(name, content.getvalue())
                return {_ARRAY: name}
            if isinstance(item, dict):
                if not all(isinstance(key, str) and key != _ARRAY for key in item):
                    raise TypeError(f"keys must be text other than {_ARRAY!r}: {list(item)[:5]}")
                return {key: plain(value) for key, value in item.items()}
            if isinstance(item, list | tuple):
                return [plain(value) for value in item]
            if isinstance(item, np.generic):
                return item.item()
            if item is None or isinstance(item, str | int | float):
                return item
            raise TypeError(
                f"a {type(item).__name__} cannot be stored: use numbers, text, lists, dicts "
                "and numeric NumPy arrays"
            )

        put("state.json", json.dumps({"format": FORMAT, "state": plain(state)}).encode())
    return buffer.getvalue()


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
