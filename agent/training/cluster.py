"""Runs a training on an existing Dask cluster."""

from collections.abc import Callable
from concurrent.futures import CancelledError
from typing import Any, TypeVar

from ..errors import SidecutError
from ..sdk import NotReady

T = TypeVar("T")
_CONNECT_SECONDS = 5
_LOOK_SECONDS = 2


def run_on_cluster(address: str, function: Callable[..., T], *arguments: Any) -> T:
    """The function's result. The cluster gets the data with the call and needs no database."""
    try:
        import distributed
    except ImportError:
        raise SidecutError("training.dask needs sidecut's `dask` extra") from None
    dask: Any = distributed
    try:
        with dask.Client(address, timeout=_CONNECT_SECONDS, set_as_default=False) as client:
            future = client.submit(function, *arguments, pure=False)
            while True:
                try:
                    result: T = future.result(timeout=_LOOK_SECONDS)
                    return result
                except TimeoutError:
                    # Dask would wait for ever for a worker to join.
                    if client.status != "running" or not client.nthreads():
                        raise SidecutError(f"the Dask cluster at {address} has no worker") from None
    except (NotReady, SidecutError):
        raise
    except (Exception, CancelledError) as error:
        raise SidecutError(f"the Dask cluster at {address} failed: {error}") from error
