"""The docs, examples and deployment files say what the product does."""

import re
import runpy
import shlex
import shutil
import tomllib
from pathlib import Path

import numpy as np
import pytest
import typer.main

from sidecut.agent.cli.main import build_app, run_command
from sidecut.agent.config.load import build_config, load_config
from sidecut.agent.errors import InputError
from sidecut.agent.sdk import History, LabResult, Plugin, load_class
from sidecut.agent.sdk.testing import check_plugin
from tests.rig import output, running, still_plant
from tests.waiting import until

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
each_page = pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)


def blocks(page, language):
    text = (ROOT / "docs" / page).read_text(encoding="utf-8")
    return re.findall(rf"^```{language}\n(.*?)^```", text, re.DOTALL | re.MULTILINE)


@each_page
def test_toml_blocks_are_valid(page, tmp_path, monkeypatch):
    for block in blocks(page, "toml"):
        for variable in re.findall(r"\$\{(\w+)\}", block):
            monkeypatch.setenv(variable, "secret")
        for file, name in re.findall(r'"([\w/]+\.py):(\w+)"', block):
            (tmp_path / file).parent.mkdir(exist_ok=True)
            [source] = [code for code in blocks(page, "python") if f"class {name}(" in code]
            (tmp_path / file).write_text(source, encoding="utf-8")
        document = tomllib.loads(block)
        for scan in document.get("scans", {}).values():
            scan.setdefault("period", "20s")
        try:
            build_config(document, tmp_path / "agent.toml")
        except InputError as error:
            # A fragment may name tags, labs and servers that it does not define.
            complete = {"servers", "tags", "scans"} <= document.keys()
            excused = re.compile("unknown (tag|server|lab property) ")
            assert [x for x in str(error).splitlines() if complete or not excused.search(x)] == []


@each_page
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(
        r"\]\(([^)#:]*)#?([^):]*)\)", page.read_text(encoding="utf-8")
    ):
        path = page.parent / target if target else page
        assert path.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", path.read_text(encoding="utf-8"), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings]


def test_every_page_is_in_the_readme():
    readme = PAGES[0].read_text(encoding="utf-8")
    assert [page.name for page in PAGES[1:] if f"(docs/{page.name})" not in readme] == []


def test_commands_and_flags_exist():
    root = typer.main.get_command(build_app())
    text = "\n".join(page.read_text(encoding="utf-8") for page in PAGES)
    uses = re.findall(r"(?:`|^ {4}|^)sidecut ([a-z]+)\b([^`\n#]*)(?=`|$|#)", text, re.MULTILINE)
    uses = [(name, rest) for name, rest in uses if name in root.commands or "--" in rest]
    assert len(uses) > 50
    for name, rest in uses:
        command = root.commands[name]
        choices = getattr(command, "commands", {name: command}).values()
        flags = {flag for choice in choices for option in choice.params for flag in option.opts}
        assert set(re.findall(r"(?<![\w-])--[a-z-]+", rest)) <= flags | {"--help"}, (name, rest)


def test_the_reference_pages_are_up_to_date():
    for name, text in runpy.run_path(str(ROOT / "docs/generate.py"))["pages"]().items():
        assert (ROOT / "docs" / name).read_text(encoding="utf-8") == text, "run `make docs`"
        assert "|  |\n" not in text, "a setting has no docstring"


@pytest.mark.parametrize(
    ("page", "count", "name"), [("plugins.md", 2, "Ratio"), ("simulator.md", 1, "past")]
)
def test_python_blocks_run(page, count, name, tmp_path):
    script = tmp_path / "example.py"
    script.write_text("\n".join(blocks(page, "python")[:count]), encoding="utf-8")
    assert name in runpy.run_path(str(script))


def test_the_first_soft_sensor_and_the_regressor_example(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    runpy.run_path(str(ROOT / "examples/make_export.py"), run_name="__main__")
    Path("agent.toml").write_text(blocks("first-soft-sensor.md", "toml")[0])
    replay, *others = "".join(blocks("first-soft-sensor.md", "sh")).splitlines()
    example = replay.replace("agent.toml", f"'{ROOT}/examples/any_regressor/agent.toml'")
    for line in (replay, example):
        assert run_command(shlex.split(line)[1:]) == 0
        printed = capsys.readouterr().out
        ours, hold = (
            float(re.search(rf"^{name} +\d+ +(\S+)", printed, re.MULTILINE)[1])
            for name in ("pen", "hold the last lab")
        )
        assert ours < hold
    for line in others:
        assert run_command(shlex.split(line)[1:]) == 0
    assert "Model 1 of pen is active" in capsys.readouterr().out


def test_the_regressor_example_conforms():
    kind = load_class("regressor.py:Regressor", ROOT / "examples/any_regressor", Plugin)
    times = 3600.0 * np.arange(30)
    labs = [LabResult("pen", np.sin(time), time, time) for time in times]
    settings = {"inputs": ["x"], "lab": "pen", "regressor": "sklearn.tree:ExtraTreeRegressor"}
    history = History(times[-1], times, {"x": np.sin(times)}, labs)
    check_plugin(kind, settings, [{"x": 0.5}] * 4, history=history)


async def test_the_ratio_example_runs_from_its_file(tmp_path):
    shutil.copytree(ROOT / "examples/ratio", tmp_path, dirs_exist_ok=True)
    assert (tmp_path / "plugins/ratio.py").read_text() == blocks("plugins.md", "python")[0]
    path = tmp_path / "agent.toml"
    async with still_plant() as dcs:
        path.write_text(path.read_text().replace("opc.tcp://127.0.0.1:4840", dcs.url))
        async with running(path) as agent:
            ratio = await until(lambda: output(agent, "steam_to_feed.value"))
        assert ratio == pytest.approx(dcs.read("FIC105.PV") / dcs.read("FIC104.PV"))


def test_the_compose_files_configuration_is_valid(monkeypatch):
    monkeypatch.setenv("DB_PASSWORD", "secret")
    assert list(load_config(ROOT / "deploy/config/agent.toml").scans) == ["vacuum"]


def test_the_deployment_files_fit_each_other():
    unit, image, compose = (
        (ROOT / "deploy" / name).read_text(encoding="utf-8")
        for name in ("sidecut.service", "Dockerfile", "compose.yaml")
    )
    assert "\nOOMPolicy=continue\n" in unit
    client = re.search(r"ARG POSTGRES=(\d+)", image)[1]
    assert int(client) >= int(re.search(r"image: postgres:(\d+)", compose)[1])
