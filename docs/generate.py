"""Writes the two reference pages from the settings classes. Run it with `make docs`."""

from collections.abc import Iterable
from pathlib import Path

from pydantic import BaseModel

from sidecut.agent.config.catalogue import find_plugin, installed_plugins
from sidecut.agent.config.describe_settings import HEADINGS, describe_class, settings_rows
from sidecut.agent.config.load import NAMED, SINGLE
from sidecut.agent.config.tables import CommonPluginSettings

NOTE = "<!-- Written by `make docs` from the settings classes. Edit those, not this page. -->"


def section(title: str, text: str, model: type[BaseModel]) -> str:
    def line(cells: Iterable[str]) -> str:
        return "| " + " | ".join(cell.replace("|", "\\|") for cell in cells) + " |"

    rows = [line([f"`{key}`", *rest]) for key, *rest in settings_rows(model)]
    table = "\n".join([line(HEADINGS), line(["---"] * len(HEADINGS)), *rows])
    return f"## {title}\n\n{text}\n\n{table}\n"


def pages() -> dict[str, str]:
    tables = {f"[{name}]": model for name, model in SINGLE.items()}
    tables |= {f"[{name}.NAME]": model for name, model in NAMED.items()}
    tables["[[scans.NAME.plugins]]"] = CommonPluginSettings
    plugins = {
        name: find_plugin(name, Path())
        for name, references in installed_plugins().items()
        if references[0].startswith("sidecut.plugins.")
    }
    return {
        "configuration-reference.md": "\n".join(
            [
                f"# Every key of agent.toml\n\n{NOTE}\n",
                "[Configuration](configuration.md) explains the file as a whole, and the\n"
                "[plugin reference](plugin-reference.md) has each plugin's own keys.\n",
                *(section(f"`{name}`", describe_class(m), m) for name, m in tables.items()),
            ]
        ),
        "plugin-reference.md": "\n".join(
            [
                f"# The built-in plugins\n\n{NOTE}\n",
                "`sidecut plugins list TYPE` prints the same. The keys that all plugins share are\n"
                "in the [configuration reference](configuration-reference.md#scansnameplugins).\n",
                *(
                    section(f"`{name}`", describe_class(kind), kind.settings_class)
                    for name, kind in plugins.items()
                ),
            ]
        ),
    }


if __name__ == "__main__":
    for name, text in pages().items():
        (Path(__file__).parent / name).write_text(text, encoding="utf-8")
