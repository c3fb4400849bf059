"""Lab results, training and model versions, in a running agent."""

import os

from sidecut.agent.historian.recording import recorder
from tests.rig import (
    command,
    messages,
    more_scans,
    output,
    query,
    running,
    still_plant,
    write_config,
)
from tests.waiting import until

MEAN = """
[scans.fast]
period = "200ms"
isolate = false

[[scans.fast.plugins]]
name = "mean"
type = "tests.probes:LabMean"
lab = "pen"
"""


async def add(path, value, hour):
    sampled_at = f"2024-01-01T{hour:02}:00:00Z"
    assert await command("lab", "add", "pen", value, "--sampled-at", sampled_at, "-c", path) == 0


async def test_the_life_of_a_model(tmp_path):
    gate = tmp_path / "gate"
    async with still_plant() as dcs:
        path = write_config(tmp_path, dcs, f"{MEAN}gate = '{gate}'")
        async with running(path) as agent:

            async def gives(value):
                await until(lambda: output(agent, "mean.value") == value)

            await until(
                lambda: "waiting for a lab" in agent.status()["plugins"]["mean"]["training"]
            )
            await add(path, 80, 1)
            await gives(80)
            assert agent.historian.models.active()["mean"].scores["pid"] != os.getpid()

            # While a training hangs, scans go on, and the result has its effect at once.
            gate.touch()
            await add(path, 90, 2)
            await until(gate.with_suffix(".entered").exists)
            await until(lambda: output(agent, "mean.last") == 90)
            await more_scans(agent, 5)
            await gives(80)
            gate.unlink()
            await gives(85)

            await add(path, 100, 2)  # A correction.
            await gives(90)
            assert await command("lab", "reject", 3, "-c", path) == 0
            await gives(80)
            await until(lambda: output(agent, "mean.last") == 80)

            versions = agent.historian.models
            with_90 = next(v.version for v in versions.list("mean") if v.data["labs"] == 2)
            assert await command("models", "activate", "mean", with_90, "-c", path) == 0
            await until(lambda: output(agent, "mean.value") in (85, 90))
            await add(path, 120, 3)
            await until(lambda: "is not promoted" in messages(tmp_path))
            assert versions.active()["mean"].version == with_90
            assert await command("models", "unpin", "mean", "-c", path) == 0
            assert await command("train", "mean", "-c", path) == 0
            await gives(100)

            await add(path, 66, 4)  # The probe's training process dies of this one.
            await until(lambda: "the training process died" in messages(tmp_path))
            await gives(100)
            assert await command("lab", "reject", 5, "-c", path) == 0

        # A result that came while the agent was down is learned after the start.
        await add(path, 130, 5)
        async with running(path) as agent:
            assert await until(lambda: output(agent, "mean.value")) == 100
            await gives(110)
    triggers = query(tmp_path, "SELECT DISTINCT trigger FROM model_versions")
    assert {("lab",), ("manual",)} <= set(triggers)


async def test_changed_settings_retrain_and_so_does_the_calendar(tmp_path):
    async with still_plant() as dcs:
        path = write_config(tmp_path, dcs, MEAN)
        await add(path, 80, 1)
        assert await command("train", "mean", "-c", path) == 0
        write_config(tmp_path, dcs, MEAN + 'gate = "another"\nretrain_every = "1s"')
        assert await command("models", "activate", "mean", 1, "-c", path) == 2
        async with running(path) as agent:
            await until(lambda: len(agent.historian.models.list("mean")) >= 3)
    triggers = query(tmp_path, "SELECT trigger FROM model_versions ORDER BY version LIMIT 3")
    assert triggers == [("manual",), ("start",), ("schedule",)]
    assert "its settings have changed" in messages(tmp_path)


async def test_a_training_that_hangs_is_stopped(tmp_path):
    (tmp_path / "gate").touch()
    async with still_plant() as dcs:
        text = f"{MEAN}gate = '{tmp_path / 'gate'}'\n[training]\ntimeout = \"500ms\""
        async with running(write_config(tmp_path, dcs, text)):
            await until(lambda: "longer than training.timeout, 500ms" in messages(tmp_path))


async def test_a_typed_result_is_judged_against_estimates_that_are_still_on_their_way(
    tmp_path, monkeypatch
):
    monkeypatch.setattr(recorder, "_DELIVER_EVERY", 1e9)
    async with still_plant() as dcs:
        path = write_config(tmp_path, dcs, MEAN.replace("LabMean", "LastLab"))
        await add(path, 80, 1)
        async with running(path) as agent:
            await until(lambda: output(agent, "mean.value"))
            await more_scans(agent)
            assert await command("lab", "add", "pen", 81, "-c", path) == 0
            assert agent.historian.labs.list()[-1].estimate == 80
