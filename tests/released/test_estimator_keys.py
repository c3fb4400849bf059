"""The soft sensor and the reconciliation plugins write what release 0.1.0 wrote, key for key."""

import shutil
from pathlib import Path

import numpy as np
import pytest

from sidecut.agent.cli.support.common import open_historian
from sidecut.agent.config.load import load_config
from sidecut.agent.sdk.storage import pack, unpack
from sidecut.plugins.reconciliation.model import ReconciliationModel
from sidecut.plugins.soft_sensor.storage import from_state, to_state

NAMES = ("soft_sensor", "elman", "netddr", "netddr_paper")


@pytest.fixture(scope="module")
def released(tmp_path_factory):
    """For each name a new plugin, and the model and state that the release stored."""
    folder = tmp_path_factory.mktemp("released")
    shutil.unpack_archive(Path(__file__).parent / "0.1.0.zip", folder)
    config = load_config(folder / "agent.toml")
    with open_historian(config) as historian:
        active = historian.models.active()
        return {
            name: (
                config.plugins[name].spec.create(config.plugins[name].kind),
                unpack(historian.models.payload(name, active[name].version)),
                unpack(historian.states.load(name)[2]),
            )
            for name in NAMES
        }


def test_a_soft_sensors_model(released):
    _, model, _ = released["soft_sensor"]
    np.testing.assert_equal(unpack(pack(to_state(from_state(model)))), model)


@pytest.mark.parametrize("name", NAMES[1:])
def test_a_reconciliations_model_and_state(released, name):
    plugin, model, state = released[name]
    np.testing.assert_equal({**ReconciliationModel.load(model).stored(), "lanes": 1}, model)
    plugin.adopt(model)
    plugin.restore(state)
    np.testing.assert_equal(unpack(pack(plugin.state())), state)
