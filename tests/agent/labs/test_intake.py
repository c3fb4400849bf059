"""Results from the command line, files, a folder, a LIMS and tags."""

import sqlite3
import time
from contextlib import closing

import pytest

from sidecut.agent.cli.main import run_command
from sidecut.agent.cli.support.common import open_historian
from sidecut.agent.config.load import load_config
from sidecut.agent.labs.from_folder_or_lims import LabSource
from tests.rig import messages, more_scans, query, running, still_plant, write_config
from tests.waiting import until

HEADER = "sampled_at,reported_at,property,value,status\n"
FIRST = "2024-03-01 06:00,2024-03-01 08:00,pen,85,\n"
SECOND = "2024-03-01 12:00,2024-03-01 14:00,pen,<20,\n"


@pytest.fixture
def lab(tmp_path, capsys, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "agent.toml").write_text(
        '[labs.pen]\nunit = "dmm"\nrange = [10, 330]\n[labs.pour]\ndelay = "2h"\n'
        '[files]\ntimezone = "Europe/Rome"\n'
    )

    def run(*arguments, status=0):
        assert run_command(["lab", *map(str, arguments)]) == status
        return "".join(capsys.readouterr())

    return run


def results(folder):
    return query(folder, "SELECT value, status FROM lab_results ORDER BY sampled_at, id")


def test_add_repeat_correct_and_reject(lab, tmp_path):
    when = ("--sampled-at", "2024-03-01 06:00")
    assert "Stored: result 1, pen 85 sampled at 2024-03-01T05:00:00Z" in lab(
        "add", "Pen", 85, *when
    )
    assert "Known already" in lab("add", "pen", 85, *when)
    assert "Corrected" in lab("add", "pen", "88,5", *when)
    assert "superseded" in lab("accept", 1, status=2)
    lab("reject", 2, "--reason", "[red]wrong tin'); --")
    assert results(tmp_path) == [(85, "superseded"), (88.5, "rejected")]
    assert "[red]wrong tin'); --" in lab("list")


def test_a_held_result_waits_for_a_person(lab, tmp_path):
    assert "is held: 850 is outside the range, 10 to 330" in lab("add", "pen", 850)
    assert "850" in lab("list", "--status", "held")
    lab("accept", 1)
    assert results(tmp_path) == [(850, "accepted")]


def test_a_typed_unit_is_checked(lab):
    assert "held: it is given in 'mm', but" in lab("add", "pen", 12, "--unit", "mm")
    assert "is accepted" in lab("add", "pen", 120, "--unit", "0.1 mm")


def test_a_result_typed_twice_counts_once(lab, tmp_path):
    lab("add", "pen", 85)
    assert "seems to repeat the accepted result 85" in lab("add", "pen", 85)
    assert results(tmp_path) == [(85, "accepted"), (85, "held")]


def test_a_negative_value_and_the_usual_delay(lab, tmp_path):
    lab("add", "pour", -12)
    hours = "round(24 * (julianday(reported_at) - julianday(sampled_at)), 3)"
    assert query(tmp_path, f"SELECT value, {hours} FROM lab_results") == [(-12, 2)]


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (("add", "pne", 85), "did you mean 'pen'"),
        (("add", "pen", "nan"), "nan"),
        (("add", "pen", 85, "--sampled-at", "2099-01-01 00:00"), "in the future"),
        (("add", "pen", 85, "--sampled-at", "soon"), "--sampled-at"),
        (("reject", 10**30), "there is no lab result"),
        (("list", "--status", "hold"), "did you mean 'held'"),
    ],
)
def test_bad_input_is_refused(lab, arguments, words):
    assert words in lab(*arguments, status=2)


def test_an_import_is_whole_once_and_can_withdraw(lab, tmp_path):
    file = tmp_path / "labs.csv"
    file.write_text(HEADER + FIRST + "2099-03-01 06:00,2099-03-01 08:00,pen,80,\n")
    assert "line 3" in lab("import", file, status=2)
    assert results(tmp_path) == []
    file.write_text(HEADER + SECOND + FIRST)
    assert "2 added" in lab("import", file)
    assert "0 added, 0 corrected, 0 withdrawn, 2 known already" in lab("import", file)
    file.write_text(HEADER + FIRST + FIRST.replace("08:00,pen,85,", "09:00,pen,85,withdrawn"))
    assert "1 withdrawn" in lab("import", file)
    assert "0 added, 0 corrected, 0 withdrawn" in lab("import", file)
    assert results(tmp_path) == [(85, "withdrawn"), (20, "accepted")]


def test_corrections_arrive_with_or_without_their_time(lab, tmp_path):
    file = tmp_path / "labs.csv"
    rows = [
        FIRST.replace("08:00,pen,85", x) for x in ("08:00,pen,85", "09:00,pen,58", "10:00,pen,85")
    ]
    for count in (1, 2, 3, 3):
        file.write_text(HEADER + "".join(rows[:count]))
        lab("import", file)
    assert results(tmp_path) == [(85, "superseded"), (58, "superseded"), (85, "accepted")]
    file.write_text("sampled_at,property,value\n2024-03-01 06:00,pen,87\n")
    assert "1 corrected" in lab("import", file)
    assert "1 known already" in lab("import", file)
    assert results(tmp_path)[-1] == (87, "accepted")


def test_a_withdrawal_spares_the_retest(lab, tmp_path):
    file = tmp_path / "labs.csv"
    withdrawal = FIRST.replace("08:00,pen,85,", "09:00,pen,,withdrawn")
    file.write_text(HEADER + withdrawal + FIRST.replace("08:00,pen,85", "10:00,pen,99"))
    lab("import", file)
    assert results(tmp_path) == [(99, "accepted")]

    file.write_text(HEADER + FIRST.replace("08:00,pen,85,", "11:00,pen,99,withdrawn"))
    assert "1 withdrawn" in lab("import", file)
    lab("add", "pen", 99, "--sampled-at", "2024-03-01 06:00")
    assert "0 withdrawn" in lab("import", file)


@pytest.fixture
def source(tmp_path):
    def polled(table, action):
        (tmp_path / "agent.toml").write_text(f"[labs.pen]\n[lab_sources.main]\n{table}")
        config, events = load_config(tmp_path / "agent.toml"), []
        with open_historian(config) as historian:
            action(
                LabSource("main", config, historian, time.time, lambda *e: events.append(e[2])).poll
            )
        return events

    return polled


def test_a_folder_is_read_once_its_files_have_settled(tmp_path, source):
    inbox = tmp_path / "inbox"

    def action(poll):
        poll()
        inbox.mkdir()
        (inbox / "broken.csv").write_text("nothing,useful\n1,2\n")
        (inbox / "a.csv").write_text(HEADER + FIRST[:-3])
        poll()
        (inbox / "a.csv").write_text(HEADER + FIRST)
        poll()
        assert results(tmp_path) == []
        poll()
        poll()

    events = source('folder = "inbox"', action)
    assert results(tmp_path) == [(85, "new")]
    assert [event[:22] for event in events] == [
        "no results were fetche",
        "results are fetched ag",
        "nothing was taken from",
        "a.csv: 1 added",
    ]


def test_a_lims_is_only_read_and_its_corrections_arrive(tmp_path, source):
    with closing(sqlite3.connect(tmp_path / "lims.db", isolation_level=None)) as lims:

        def action(poll):
            poll()
            lims.execute("CREATE TABLE tests (taken, name, result)")
            lims.execute("INSERT INTO tests VALUES ('2024-03-01 06:00:00', 'PEN', 85)")
            poll()
            poll()
            lims.execute("UPDATE tests SET result = 88")
            poll()

        select = "SELECT taken AS sampled_at, name AS property, result AS value FROM tests"
        table = (
            f"url = 'sqlite:///{tmp_path}/lims.db'\nquery = \"{select} WHERE taken LIKE '%06:00%'\""
        )
        events = source(table, action)
    assert results(tmp_path) == [(85, "superseded"), (88, "new")]
    assert "no such table" in events[0] and len(events) == 4


@pytest.mark.parametrize("keys", [', sampled_at = "lab_time", id = "lab_id"', ""])
async def test_tags_give_each_result_once_over_a_restart(tmp_path, keys):
    nodes = {"lab": "VALUE", "lab_time": "SAMPLED_AT", "lab_id": "ID"}
    text = f'tags = {{ value = "lab"{keys}, poll = "50ms" }}\n[scans.fast]\nperiod = "100ms"\n'
    for tag, node in nodes.items():
        text += f'[tags.{tag}]\nserver = "dcs"\n'
        text += f'node = "nsu=urn:sidecut:simulator;s=LAB.PENETRATION.{node}"\n'
    async with still_plant() as dcs:
        await dcs.write("UPSET.LAB_SAMPLE", True)
        await dcs.advance_to(dcs.time + 180)
        path = write_config(tmp_path, dcs, text)
        for _ in range(2):
            async with running(path) as agent:
                await until(lambda: "is accepted" in messages(tmp_path))
                await more_scans(agent, 5)
        assert results(tmp_path) == [(dcs.read("LAB.PENETRATION.VALUE"), "accepted")]

        if keys:  # Another value under the same id may be the start of the next result.
            write_config(tmp_path, dcs, text.replace('value = "lab"', 'value = "outlet"'))
            async with running(path):
                await until(lambda: "but lab_id has not" in messages(tmp_path))
            assert len(results(tmp_path)) == 1
