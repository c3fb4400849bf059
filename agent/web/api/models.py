"""Model versions, training and rollback."""

from dataclasses import asdict
from typing import Annotated, Any

from fastapi import APIRouter, Query
from pydantic import Field
from starlette.concurrency import run_in_threadpool

from ...errors import InputError
from ...training import versions
from ..auth.access import READING, Engineer, TheConsole
from ..auth.request_checks import Json
from ..console import Refusal
from .fields import Body, find_plugin

router = APIRouter(prefix="/api/plugins/{name}")


class Pin(Body):
    version: Annotated[int, Field(ge=1, lt=2**31)] | None
    """The version to use, or null to let new models take over again."""


@router.get("/models", dependencies=READING)
def list_models(
    name: str,
    console: TheConsole,
    limit: Annotated[int, Query(ge=1, le=1000, description="The most to return.")] = 20,
) -> Any:
    """The newest versions and the active one, with their scores and findings."""
    plugin, models = find_plugin(console.config, name), console.historian.models
    found = {version.version: version for version in models.list(name, limit)}
    if active := models.active().get(name):
        found.setdefault(active.version, active)
    rows = [asdict(version) for version in found.values()]
    for row in rows:
        row["fits_settings"] = row.pop("fingerprint") == plugin.fingerprint
        row["data"].pop("labs_digest", None)
    return Json({"models": rows})


@router.post("/models", status_code=202)
async def train_model(name: str, caller: Engineer, console: TheConsole) -> Any:
    """Start a training. Its outcome is an event, and usually a new version. Needs an engineer."""
    plugin = find_plugin(console.config, name)
    if plugin.training is None:
        raise InputError(f"{name} ({plugin.common.type}) has nothing to train")
    if name in console.trainings:
        raise Refusal(409, f"{name} is being trained already")
    await run_in_threadpool(console.record, "info", name, "a training was asked for", caller.name)
    if name not in console.trainings:
        console.train(name, caller.name)
    return {"plugin": name, "training": "training"}


@router.put("/pin")
def pin_model(name: str, pin: Pin, caller: Engineer, console: TheConsole) -> Any:
    """Roll back to a version and keep it until it is unpinned. Needs an engineer."""
    plugin, historian = find_plugin(console.config, name), console.historian
    if pin.version is None:
        versions.unpin(historian, plugin, caller.name, console.now())
    else:
        versions.activate(historian, plugin, pin.version, caller.name, console.now())
    return {"plugin": name, "version": pin.version}
