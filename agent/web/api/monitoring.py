"""Health and metrics, for machines."""

from collections.abc import Iterator
from contextlib import suppress
from typing import Any

from fastapi import APIRouter, Request, Response
from prometheus_client import CollectorRegistry, generate_latest
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from ...historian.errors import HistorianDown
from ..auth.access import READING, TheConsole, identify, reads_without_login
from ..auth.request_checks import Json
from ..console import Console, Refusal
from ..health import judge_health

router = APIRouter()
_QUALITIES = {"good": 0, "uncertain": 1, "bad": 2}


@router.head("/healthz", include_in_schema=False)
@router.get("/healthz")
async def get_health(request: Request, console: TheConsole) -> Any:
    """503 if the agent or one of its scans has stopped; else 200. Needs no login.

    `status` is ok, degraded, standby or down. Those who may read also get the `problems`.
    """
    verdict, problems = _health(console, console.status())
    answer: dict[str, Any] = {"status": verdict}
    # A revoked token must not make a healthy agent look ill.
    with suppress(Refusal, HistorianDown):
        if reads_without_login(request, console) or await identify(request, console):
            answer["problems"] = problems
    return Json(answer, 503 if verdict == "down" else 200)


@router.get("/metrics", dependencies=READING, response_class=Response)
async def get_metrics(console: TheConsole) -> Response:
    """Prometheus metrics. It answers while the historian is down."""
    registry = CollectorRegistry()
    registry.register(_Metrics(console))
    return Response(generate_latest(registry), media_type="text/plain; version=0.0.4")


def _health(console: Console, status: dict[str, Any]) -> tuple[str, list[str]]:
    return judge_health(status, list(console.config.scans), console.user_cache.trouble)


class _Metrics(Collector):
    def __init__(self, console: Console) -> None:
        self._console = console

    def collect(self) -> Iterator[Metric]:
        status = self._console.status()
        verdict, _ = _health(self._console, status)
        yield _family("up", "1 unless /healthz says down.", [], {(): verdict != "down"})
        yield _family("active", "0 for a standby.", [], {(): status["state"] == "running"})
        if status["state"] in ("running", "standby"):
            yield from _historian(status["historian"], self._console.user_cache.trouble)
            links = {(name,): link["connected"] for name, link in status["links"].items()}
            yield _family("link_connected", "1 while it is connected.", ["server"], links)
            yield from _scans(status["scans"], status["time"])
            yield from _plugins(status["plugins"])


def _historian(recorder: dict[str, Any], trouble: str) -> Iterator[Metric]:
    for name, text, value in (
        ("up", "1 while rows reach the database.", recorder["ok"] and not trouble),
        ("spooled_bytes", "Waiting on disk for the database.", recorder["spooled_bytes"]),
        ("lost_rows_total", "Rows that could not be kept.", recorder["lost_rows"]),
    ):
        yield _family(f"historian_{name}", text, [], {(): value})


def _scans(scans: dict[str, Any], now: float) -> Iterator[Metric]:
    for name, text, read in (
        ("scans_total", "Scans that ran.", lambda s: s["scans"]),
        ("scans_skipped_total", "Scans skipped after an overrun.", lambda s: s["skipped"]),
        ("scan_period_seconds", "The time between two scans.", lambda s: s["period"]),
        ("scan_duration_seconds", "What the last scan took.", lambda s: s["duration"]),
        (
            "scan_age_seconds",
            "Since the last scan.",
            lambda s: s["last_time"] and now - s["last_time"],
        ),
        ("scan_good", "1 if the last scan was a whole good one.", lambda s: not s["fault"]),
        (
            "watchdog_running",
            "1 while it counts.",
            lambda s: s["watchdog"] and s["watchdog"]["running"],
        ),
    ):
        yield _family(name, text, ["scan"], {(key,): read(scan) for key, scan in scans.items()})


def _plugins(plugins: dict[str, Any]) -> Iterator[Metric]:
    for name, text, read in (
        ("plugin_quality", "0 good, 1 uncertain, 2 bad.", lambda p: _QUALITIES[p["quality"]]),
        ("plugin_model_version", "The model in use.", lambda p: p["model"]),
        (
            "controller_active",
            "1 active, 0 in shadow.",
            lambda p: p["mode"] and p["mode"] == "active",
        ),
    ):
        yield _family(name, text, ["plugin"], {(key,): read(it) for key, it in plugins.items()})
    outputs = {
        (name, output): it["value"]
        for name, plugin in plugins.items()
        for output, it in plugin["outputs"].items()
        if it["quality"] != "bad"
    }
    yield _family("plugin_output", "Absent while it is bad.", ["plugin", "output"], outputs)


def _family(name: str, text: str, labels: list[str], samples: dict[Any, float | None]) -> Metric:
    kind = CounterMetricFamily if name.endswith("_total") else GaugeMetricFamily
    family = kind(f"sidecut_{name}", text, labels=labels)
    for values, sample in samples.items():
        if sample is not None:
            family.add_metric(values, float(sample))
    return family
