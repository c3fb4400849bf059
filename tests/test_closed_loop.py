"""The main job from end to end: the demo's vacuum unit on the stepped clock."""

import re

from sidecut.agent.cli.demo.plant import SHIPPED_CONFIG, simulated_plant
from tests.rig import query, running
from tests.waiting import until

HOUR = 3600


async def test_a_crude_switch_is_corrected_and_the_dcs_sheds_when_the_agent_stops(tmp_path):
    text = SHIPPED_CONFIG.read_text(encoding="utf-8").partition("# ---- Reactor")[0]
    text = re.sub(r"^\[web\]\n(.+\n)*", "", text, flags=re.MULTILINE)
    text = re.sub(r'.*plugins]]\nname = "pen_neural"\n(.+\n)*', "", text)
    options = {"speed": None, "text": text, "units": ("vacuum",)}
    async with simulated_plant(tmp_path, **options) as (dcs, agent):
        await dcs.write("UPSET.CRUDE_SWITCHES", False)
        async with running(agent):
            start = dcs.time

            async def hours(count):
                await until(lambda: dcs.time >= start + count * HOUR, timeout=200)

            await hours(2)
            before = dcs.read("TIC101.SP")
            await dcs.write("UPSET.CRUDE", min(dcs.read("TRUTH.CRUDE") + 9, 10))
            await until(lambda: dcs.read("TRUTH.PENETRATION") > 103)
            await hours(26)
            await until(lambda: agent.active.trainer.idle)
            assert agent.status()["scans"]["vacuum"]["skipped"] == 0
            assert dcs.read("TIC101.REMOTE")
        last = dcs.read("TIC101.SP")
        stopped = dcs.time
        await until(lambda: dcs.time > stopped + 600)
        assert not dcs.read("TIC101.REMOTE")
        assert dcs.read("TIC101.SP") == last > before + 3

    sql = "SELECT value FROM readings WHERE tag = 'true_penetration' ORDER BY time DESC LIMIT 240"
    assert all(70 <= value <= 100 for (value,) in query(tmp_path, sql))
    assert len(query(tmp_path, "SELECT 1 FROM lab_results WHERE estimate IS NOT NULL")) >= 3
    assert query(tmp_path, "SELECT 1 FROM model_versions WHERE trigger = 'lab' AND plugin = 'pen'")
