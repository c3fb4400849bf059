"""Finding a class that agent.toml names."""

import hashlib
import importlib
import sys
import threading
import traceback
from pathlib import Path
from types import ModuleType
from typing import TypeVar

T = TypeVar("T")


def load_class(reference: str, folder: Path, base: type[T]) -> type[T]:
    """The subclass of `base` named by "file.py:Class" (from `folder`) or "module:Class".

    Raises ValueError, with the cause, if there is none.
    """
    source, _, name = reference.rpartition(":")
    if not source or not name.isidentifier():
        raise ValueError(f'expected "file.py:Class" or "module:Class", found {reference!r}')
    path = (folder / source).resolve()
    if source.endswith(".py") and not path.is_file():
        raise ValueError(f"there is no file {path}")
    try:
        module = _run_file(path) if source.endswith(".py") else importlib.import_module(source)
    except BaseException as error:
        raise ValueError(f"{source} could not be loaded: {describe_error(error)}") from error
    found = getattr(module, name, None)
    if not isinstance(found, type):
        raise ValueError(f"{source} has no class {name}")
    if not issubclass(found, base):
        raise ValueError(f"{name} in {source} must derive from {base.__name__}")
    return found


def _run_file(path: Path) -> ModuleType:
    source = path.read_bytes()
    # Named by place and content: an edited file is a new module, an unchanged one is run once.
    name = "_sidecut_file_" + hashlib.sha256(bytes(path) + source).hexdigest()[:16]
    if name not in sys.modules:
        module = sys.modules[name] = ModuleType(name)
        module.__file__ = str(path)
        try:
            exec(compile(source, path, "exec"), module.__dict__)
        except BaseException:
            del sys.modules[name]
            raise
    return sys.modules[name]


def describe_error(error: BaseException) -> str:
    """One line with the kind of error, its message and the last place in plugin code.

    Plugins can raise anything, so callers catch BaseException. The user's Ctrl-C is raised again.
    """
    if (
        isinstance(error, KeyboardInterrupt)
        and threading.current_thread() is threading.main_thread()
    ):
        raise error
    here = str(Path(__file__).parent)
    frames = [
        frame
        for frame in traceback.extract_tb(error.__traceback__)
        if not frame.filename.startswith((here, "<"))
    ]
    place = f" ({Path(frames[-1].filename).name}, line {frames[-1].lineno})" if frames else ""
    return f"{type(error).__name__}: {error}{place}"
