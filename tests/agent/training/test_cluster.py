import os

import pytest

from tests.agent.training.test_training import MEAN, add
from tests.rig import messages, more_scans, output, running, still_plant, write_config
from tests.waiting import until

distributed = pytest.importorskip("distributed", reason="needs the dask extra")


async def test_training_runs_on_the_cluster_and_its_loss_keeps_the_model(tmp_path):
    on_loopback = {"host": "127.0.0.1", "port": 0, "dashboard_address": "127.0.0.1:0"}
    async with still_plant() as dcs, distributed.Scheduler(**on_loopback) as scheduler:
        path = write_config(tmp_path, dcs, f'{MEAN}[training]\ndask = "{scheduler.address}"')
        await add(path, 80, 1)
        async with running(path) as agent:
            async with distributed.Worker(scheduler.address, nthreads=1, **on_loopback):
                await until(lambda: output(agent, "mean.value") == 80)
            # The cluster's worker is in this process, and the agent's own training process is not.
            assert agent.historian.models.active()["mean"].scores["pid"] == os.getpid()

            await add(path, 90, 2)
            await until(lambda: "has no worker" in messages(tmp_path))
            await more_scans(agent)
            await until(lambda: output(agent, "mean.value") == 80)

            async with distributed.Worker(scheduler.address, nthreads=1, **on_loopback):
                await until(lambda: output(agent, "mean.value") == 85)

            await scheduler.close()
            await add(path, 100, 3)
            await until(lambda: f"cluster at {scheduler.address} failed" in messages(tmp_path))
            await until(lambda: output(agent, "mean.value") == 85)
