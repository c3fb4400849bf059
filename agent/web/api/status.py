"""The agent's present state, with what the pages need to know of its configuration."""

from typing import Any

from fastapi import APIRouter

from ...config.model import Config, PluginConfig
from ..auth.access import READING, TheConsole
from ..auth.request_checks import Json
from ..health import is_late

router = APIRouter(dependencies=READING)


@router.get("/api/status")
async def get_status(console: TheConsole) -> Any:
    """Links, scans, watchdogs, and each plugin's state, outputs and moves, with their units.

    It answers while the historian is down.
    """
    config, status = console.config, console.status()
    if status["state"] in ("stopped", "unresponsive"):
        # What it last knew would look like the present.
        status |= {"links": {}, "scans": {}, "plugins": {}, "troubles": {}}
    historian = {"ok": True, "reason": "", "spooled_bytes": 0, "lost_rows": 0}
    historian |= status.get("historian", {})
    if trouble := console.user_cache.trouble:
        historian |= {"ok": False, "reason": trouble}
    plugins = {
        name: _describe(plugin, status["plugins"].get(name, {}), config)
        for name, plugin in config.plugins.items()
    }
    for name in console.trainings.keys() & plugins.keys():
        plugins[name]["training"] = "training"
    return Json(
        {
            "name": config.agent.name,
            "state": status["state"],
            "reason": status["reason"],
            "time": console.now(),
            "historian": historian,
            "links": status["links"],
            "troubles": status.get("troubles", {}),
            "scans": {
                name: scan | {"late": is_late(scan, status["time"])}
                for name, scan in status["scans"].items()
            },
            "plugins": plugins,
            "labs": {
                name: {"unit": lab.unit, "range": lab.range, "delay": lab.delay}
                for name, lab in config.labs.items()
            },
        }
    )


def _describe(plugin: PluginConfig, live: dict[str, Any], config: Config) -> dict[str, Any]:
    units = plugin.outputs or {}
    outputs = {name: {"value": None, "quality": "bad"} for name in units} | live.get("outputs", {})
    moves = {}
    for mv in plugin.mvs:
        write = config.tags[mv].write
        assert write is not None
        unknown = dict.fromkeys(("readback", "min", "max", "max_move", "outcome")) | {"reason": ""}
        moves[mv] = live.get("moves", {}).get(mv, unknown) | {
            "unit": config.unit(mv),
            "readback_tag": write.readback or mv,
            "widest": [write.min, write.max],
        }
    return {
        "type": plugin.common.type,
        "scan": plugin.scan,
        "mode": None,
        "quality": None,
        "reason": "it is not running",
        "model": None,
        "training": "",
        "mode_reason": "",
        "warnings": [],
        **live,
        "inputs": [tag for tag in plugin.tags if tag not in plugin.mvs],
        "estimates": plugin.labs[0] if len(plugin.labs) == 1 and "value" in outputs else None,
        "period": plugin.spec.period,
        "written_units": {tag: config.unit(tag) for tag in plugin.written},
        "trainable": plugin.training is not None,
        "outputs": {name: it | {"unit": units.get(name, "")} for name, it in outputs.items()},
        "moves": moves,
    }
