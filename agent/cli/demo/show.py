"""Runs the demo, and shows it in the terminal."""

import asyncio
import logging
from collections import deque
from contextlib import nullcontext
from pathlib import Path

from rich.console import Group
from rich.live import Live
from rich.text import Text

from ...historian.errors import HistorianDown
from ...historian.records import Event, LabEntry
from ...service.agent import Agent
from ...times import format_time
from ..commands.run import serve
from ..commands.status import leading_outputs
from ..support.common import build_table, console, printable
from ..support.logs import LogFormat, attributed, start_logging
from .plant import simulated_plant

SPEED = 240.0
# Where the output is no terminal, a line is printed this often.
_LINE_EVERY = 10.0
_QUERY = "SELECT sampled_at, value, estimate FROM lab_results ORDER BY sampled_at DESC LIMIT 5"
_SHOWN_OUTPUTS = 3


async def run_demo(folder: Path, seconds: float | None) -> None:
    async with simulated_plant(folder, speed=SPEED, say=console.print) as (dcs, agent):
        start_logging(LogFormat.PLAIN, logging.FileHandler(folder / "demo.log", encoding="utf-8"))
        console.print(f"The simulated plant is at {dcs.url}. Ctrl-C stops the demo.")
        view = asyncio.create_task(_View(agent).keep_showing())
        try:
            await serve(agent, seconds)
        finally:
            view.cancel()
            await asyncio.wait([view])
    file = folder / "historian.db"
    console.print(
        printable(
            f"\nAll of it is in the historian, {file.absolute()}. Try:\n"
            f'  sqlite3 -header -column "{file}" "{_QUERY}"\n'
            f'  sidecut lab list -c "{folder / "agent.toml"}"'
        )
    )


class _View:
    def __init__(self, agent: Agent) -> None:
        self._agent = agent
        self._events: deque[Event] = deque(maxlen=6)
        self._lab: LabEntry | None = None
        self._printed: list[str] = []
        agent.on_event = self._note

    def _note(self, event: Event) -> None:
        self._events.append(event)
        if not console.is_terminal:
            console.print(_event_line(event))

    async def keep_showing(self) -> None:
        await self._agent.ready.wait()
        live = Live(console=console, auto_refresh=False) if console.is_terminal else None
        with live or nullcontext():
            while True:
                if not live and self._addresses() != self._printed:
                    self._printed = self._addresses()
                    console.print("\n".join(self._printed))
                await asyncio.sleep(0.5 if live else _LINE_EVERY)
                try:
                    labs = await asyncio.to_thread(self._agent.historian.labs.list, limit=1)
                except HistorianDown:
                    continue
                self._lab = labs[-1] if labs else None
                if self._agent.active is None:
                    continue
                if live:
                    live.update(self._screen(), refresh=True)
                else:
                    console.print("; ".join(f"{k} {v}" for k, v in self._headline().items()))

    def _addresses(self) -> list[str]:
        web = self._agent.console
        if web is None or web.url is None:
            return []
        return [f"Console: {web.url}", f"Log in once: {web.login_link}"]

    def _headline(self) -> dict[str, str]:
        status, lab = self._agent.status(), self._lab
        lines = {
            "simulated time": f"{_minute(status['time'])} UTC, up to {SPEED:g} times real time"
        }
        if "pen" in status["plugins"]:
            sensor = status["plugins"]["pen"]
            value, low, high = (sensor["outputs"][key]["value"] for key in ("value", "low", "high"))
            interval = "" if low is None else f" ({low:.0f} to {high:.0f})"
            lines["estimate"] = "none" if value is None else f"{value:.1f}{interval} × 0.1 mm"
            lines["model version"] = f"{sensor['model']} {sensor['training']}".strip()
        if lab is not None:
            said = "" if lab.estimate is None else f", when the estimate was {lab.estimate:.1f}"
            lines["last lab"] = f"{lab.value:g}, sampled {_minute(lab.sampled_at)}{said}"
        move = status["plugins"].get("pen_control", {}).get("moves", {}).get("heater_sp")
        if move and move["readback"] is not None:
            lines["heater setpoint"] = f"{move['readback']:.2f} °C, {move['outcome']}"
        return lines

    def _screen(self) -> Group:
        rows = []
        for name, plugin in self._agent.status()["plugins"].items():
            outputs = list(leading_outputs(plugin).items())[:_SHOWN_OUTPUTS]
            shown = "  ".join(f"{output} {value:.4g}" for output, value in outputs)
            if (
                not shown
                and plugin["model"] is None
                and plugin["training"] in ("training", "queued")
            ):
                shown = "its first model is being trained"
            style = "" if plugin["quality"] == "good" else "yellow"
            last = Text(
                printable(shown or plugin["reason"]), style, no_wrap=True, overflow="ellipsis"
            )
            last.truncate(max(console.width - 52, 20), overflow="ellipsis")
            rows.append([name, plugin["type"], plugin["mode"], plugin["model"], last])
        events = [
            Text(_event_line(e), "dim" if e.severity == "info" else "yellow", no_wrap=True)
            for e in list(self._events)
        ]
        return Group(
            *(Text(line, "bold") for line in self._addresses()),
            Text(),
            build_table(["Bitumen penetration", ""], list(self._headline().items())),
            Text(),
            build_table(["plugin", "type", "mode", "model", "outputs"], rows),
            Text(),
            *events,
        )


def _minute(time: float) -> str:
    return format_time(time)[:16].replace("T", " ")


def _event_line(event: Event) -> str:
    return printable(f"{_minute(event.time)[11:]} {attributed(event.source, event.message)}")
