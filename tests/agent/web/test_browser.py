"""The console in Chromium, in front of a real agent and the simulated vacuum unit."""

import asyncio
import json
import re
import threading
import time
from concurrent.futures import Future
from types import SimpleNamespace
from unittest.mock import patch

import pytest
from playwright.sync_api import expect

from sidecut.agent.cli.demo.plant import simulated_plant
from sidecut.simulators.dcs.server import StandInDcs
from tests.agent.web.browser import chromium, watched_page
from tests.agent.web.support import PASSWORD, add_users
from tests.waiting import wait_for

ODD = "<b>feed</b> / <a href='x'>t.h</a> %{y}"
NODE = 'server = "dcs", node = "nsu=urn:sidecut:simulator;s='
CONFIG = f"""
[agent]
data_dir = "."
[web]
port = 0
[servers.dcs]
url = "opc.tcp://127.0.0.1:4840"
security = "none"
[tags]
outlet = {{ {NODE}TIC101.PV", unit = "°C" }}
{json.dumps(ODD)} = {{ {NODE}FIC104.PV", unit = "<i>t/h</i>" }}
heater_sp = {{ {NODE}TIC101.SP", unit = "°C", write = {{ min = 365, max = 395, max_move = 0.5 }} }}
[labs.penetration]
unit = "0.1 mm"
range = [10, 330]
tolerance = 200
[scans.vacuum]
period = "60s"
[[scans.vacuum.plugins]]
name = "pen"
type = "soft_sensor"
model = "pls"
max_delay = "1h"
inputs = ["outlet", {json.dumps(ODD)}]
lab = "penetration"
[[scans.vacuum.plugins]]
name = "heater"
type = "pi"
mode = "active"
cv = "outlet"
setpoint = 380
mv = "heater_sp"
gain = 0.2
reset_time = "20min"
"""


@pytest.fixture(scope="module")
def browser():
    with chromium() as browser:
        yield browser


@pytest.fixture(scope="module")
def plant(browser, tmp_path_factory):
    folder, started, stop = tmp_path_factory.mktemp("plant"), Future(), threading.Event()

    async def run():
        options = {"speed": 120, "text": CONFIG, "units": ("vacuum",)}
        async with simulated_plant(folder, **options) as (dcs, agent):
            task = asyncio.create_task(agent.run())
            await agent.ready.wait()
            add_users(agent.historian)
            started.set_result((dcs, agent))
            await asyncio.to_thread(stop.wait)
            agent.stop()
            await task

    def last_weeks(dcs, whole=StandInDcs.past):
        past = whole(dcs)["vacuum"]
        times, columns, labs = past.times, past.columns, past.labs
        kept = times >= labs[-40].sampled_at - 7200
        columns = {node: column[kept] for node, column in columns.items()}
        return {"vacuum": SimpleNamespace(times=times[kept], columns=columns, labs=labs[-40:])}

    thread = threading.Thread(target=lambda: asyncio.run(run()))
    try:
        with patch.object(StandInDcs, "past", last_weeks):
            thread.start()
            wait_for(lambda: started.done() or not thread.is_alive())
        dcs, agent = started.result(0)
        wait_for(lambda: agent.console.url)
        yield dcs, agent
    finally:
        stop.set()
        thread.join()


@pytest.fixture
def page(browser, plant):
    with watched_page(browser, plant[1].console.url, timezone_id="Asia/Tehran") as page:
        page.route("**/static/main.js", poll_sooner)
        yield page


def poll_sooner(route):
    """The page still refreshes by itself, but the tests wait less for it."""
    response = route.fetch()
    script, count = re.subn(r"(STATUS|LOAD)_EVERY = \d+", r"\1_EVERY = 400", response.text())
    assert count == 2
    route.fulfill(response=response, body=script)


def click(within, name):
    within.get_by_role("button", name=name, exact=True).first.click()


def confirm(page, name, within=None, verb=None):
    click(within or page, name)
    click(page.get_by_role("dialog"), verb or name)
    expect(page.get_by_role("dialog")).to_have_count(0)


def test_a_lab_result_gives_a_new_model_that_can_be_rolled_back(page, plant):
    _, agent = plant
    page.goto(agent.console.login_link)
    page.get_by_role("navigation").get_by_role("link", name="pen").click()
    in_use = page.locator(".figure", has_text="Model in use")
    expect(in_use).to_contain_text("version 1")

    sampled = agent.clock.now() // 60 * 60
    local = time.strftime("%Y-%m-%dT%H:%M", time.gmtime(sampled + 3.5 * 3600))
    page.get_by_label("Result", exact=True).fill("83,5")
    page.get_by_label("Sampled at").fill(local)
    click(page, "Enter result")
    expect(page.get_by_role("status")).to_contain_text("Stored: penetration 83.5 is accepted")
    [entry] = agent.historian.labs.list(limit=1)
    assert (entry.value, entry.sampled_at, entry.user) == (83.5, sampled, "demo")
    expect(in_use).to_contain_text("version 2")

    confirm(page, "Roll back")
    expect(in_use).to_contain_text("version 1pinned")
    confirm(page, "Train now", verb="Train")

    page.get_by_label("Result", exact=True).fill("999")
    click(page, "Enter result")
    held = page.get_by_role("region", name="Held for a person to judge")
    confirm(page, "Reject", held)
    expect(held).to_have_count(0)
    assert agent.historian.labs.list(limit=1)[0].status == "rejected"
    expect(page.get_by_role("region", name="Model versions")).to_contain_text("manual")
    expect(page.locator("main")).to_contain_text(ODD)


def test_an_operator_puts_a_controller_in_shadow_and_the_writes_stop(page, plant):
    dcs, agent = plant

    def written():
        return [write.time for write in dcs.write_log.copy() if write.name == "TIC101.SP"]

    page.goto(f"{agent.console.url}/#/plugin?name=heater")
    newest = page.get_by_role("region", name="Latest writes").locator("tbody tr").first
    expect(newest).to_contain_text("written")
    click(page, "Put in shadow")
    page.get_by_label("Name").fill("operator")
    page.get_by_label("Password").fill(PASSWORD)
    page.keyboard.press("Enter")
    question = page.get_by_role("dialog", name="Put heater in shadow?")
    expect(question).to_be_visible()
    asked = dcs.time
    wait_for(lambda: written()[-1] > asked + 120)

    click(question, "Put in shadow")
    expect(newest).to_contain_text("shadow")
    expect(page.get_by_role("button", name="Change limits")).to_be_disabled()
    before, since = written(), dcs.time
    wait_for(lambda: dcs.time > since + 300)
    assert written() == before
    assert agent.historian.events.list(text="mode was set to shadow")[0].user == "operator"


def test_every_page_keeps_text_as_text_fits_a_tablet_and_says_when_it_is_stale(page, plant):
    _, agent = plant
    page.set_viewport_size({"width": 768, "height": 1024})
    page.clock.install()
    page.goto(agent.console.url)
    menu = page.get_by_role("navigation")
    for name, text in {
        "Overview": "connected",
        "Lab results": "accepted",
        "Writes": "°C",
        "API": "POST /api/labs",
        "Events": "started with",
    }.items():
        menu.get_by_role("link", name=name).click()
        expect(page.get_by_role("heading", level=1)).to_have_text(name)
        expect(page.locator("main")).to_contain_text(text)
        assert page.evaluate("document.documentElement.scrollWidth") <= 768

    menu.get_by_role("link", name="Trends").click()
    page.get_by_label("Add a tag").fill("FEED")
    page.keyboard.press("Enter")
    expect(page.locator(".legendtext")).to_have_text(ODD)
    expect(page.locator(".ytitle")).to_have_text("<i>t/h</i>")
    assert page.locator("main b, main i, main a").count() == 0

    expect(page.locator("#banners")).to_be_empty()
    page.context.set_offline(True)
    page.clock.fast_forward(10_000)
    expect(page.locator("#banners")).to_contain_text("Stale: the console does not answer")
    page.context.set_offline(False)
    expect(page.locator("#banners")).to_be_empty()

    page.set_extra_http_headers({"X-Forwarded-For": "192.0.2.1"})
    expect(page.locator("main")).to_have_text("This console needs a loginLog in")
    expect(menu).to_be_empty()
