"""`sidecut plugins`."""

import keyword
import re
from pathlib import Path
from string import Template
from typing import Annotated

import typer

from ...errors import InputError
from ..support.common import console, print_table, printable

app = typer.Typer(help="Installed plugins, and a skeleton for a new one.", no_args_is_help=True)


@app.command("list")
def list_plugins(
    kind: Annotated[
        str | None,
        typer.Argument(metavar="[TYPE]", help='Show the settings of this type or "file.py:Class".'),
    ] = None,
) -> None:
    """Show the installed types, or the settings of one."""
    from ...config.catalogue import find_plugin, installed_plugins
    from ...config.describe_settings import HEADINGS, describe_class, settings_rows

    if kind is not None:
        try:
            found = find_plugin(kind, Path())
        except ValueError as error:
            raise InputError(str(error)) from None
        console.print(printable(describe_class(found)))
        print_table(HEADINGS, settings_rows(found.settings_class), "Settings")
        return
    rows = []
    for name in installed_plugins():
        try:
            found = find_plugin(name, Path())
        except ValueError as error:
            rows.append([name, "", f"not usable: {error}"])
            continue
        fields = found.settings_class.model_fields
        required = ", ".join(key for key, field in fields.items() if field.is_required())
        rows.append([name, required, describe_class(found).partition("\n")[0]])
    print_table(["type", "required settings", "what it does"], rows)
    console.print("\n`sidecut plugins list TYPE` shows all the settings of one.")


@app.command()
def new(
    name: Annotated[str, typer.Argument(help="A name such as heat_balance.")],
    folder: Annotated[Path, typer.Option("--dir", help="Where to put it.")] = Path("plugins"),
) -> None:
    """Write a working estimator and its test, to start from."""
    from ... import sdk

    if not re.fullmatch(r"[A-Za-z][A-Za-z0-9_-]{0,49}", name):
        raise InputError(f"{name!r} must begin with a letter and have letters, digits, _ or - only")
    module = name.lower().replace("-", "_")
    title = "".join(word[:1].upper() + word[1:] for word in re.split("[_-]", name))
    if keyword.iskeyword(title) or title in (*sdk.__all__, "Bench", "Path"):
        title = f"My{title}"
    files = {"plugin": folder / f"{module}.py", "plugin_test": folder / f"test_{module}.py"}
    for path in files.values():
        if path.exists():
            raise InputError(f"{path} exists already, and was left as it is")
    folder.mkdir(parents=True, exist_ok=True)
    for template, path in files.items():
        text = (Path(__file__).parent / "templates" / f"{template}.txt").read_text(encoding="utf-8")
        path.write_text(Template(text).substitute(title=title, module=module), encoding="utf-8")
    console.print(
        printable(
            f"Wrote {files['plugin']} and its test: pytest {files['plugin_test']}\n"
            "To use it, add this to an agent.toml in the present folder:\n\n"
            "[[scans.YOUR_SCAN.plugins]]\n"
            f'name = "{module}"\n'
            f"type = '{files['plugin'].as_posix()}:{title}'\n"
            'input = "YOUR_TAG"'
        )
    )
