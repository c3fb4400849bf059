"""Opens a data folder the way a starting agent does."""

from sidecut.agent.scan.running_plugin import RunningPlugin
from sidecut.agent.sdk import Actuator, Quality, Value
from sidecut.agent.service.plugin_sync import PluginSync
from tests.rig import query

VIEWS = (
    "readings",
    "hourly_readings",
    "lab_results",
    "setpoint_writes",
    "model_versions",
    "events",
)


def refuse_trouble(severity, source, message):
    assert severity != "error" and "afresh" not in message, f"{source}: {message}"


def resume(historian, config, now):
    plugins = [RunningPlugin(plugin, refuse_trouble) for plugin in config.plugins.values()]
    PluginSync(historian, lambda wait: None, refuse_trouble).load(config, plugins, lambda: now)
    return plugins


def step(plugins, time, row):
    """Each output that is not bad."""
    values = {tag: Value(value) for tag, value in row.items()}
    outputs = {}
    for running in plugins:
        actuators = {mv: Actuator(row[mv], -9000, 0, 1000) for mv in running.config.mvs}
        for name, value in running.step(time, values, actuators).outputs.items():
            if value.quality is not Quality.BAD:
                outputs[f"{running.name}.{name}"] = value.value
    return outputs


def views(folder, columns=None):
    """Each view's columns, or those given, and its rows."""
    found = {}
    for view in VIEWS:
        names = [row[1] for row in query(folder, f"PRAGMA table_info({view})")]
        names = columns[view]["columns"] if columns else names
        quoted = ", ".join(f'"{name}"' for name in names)
        rows = query(folder, f"SELECT {quoted} FROM {view} ORDER BY {quoted}")
        found[view] = {"columns": names, "rows": [list(row) for row in rows]}
    return found
