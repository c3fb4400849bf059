import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from sidecut.simulators import cstr
from sidecut.simulators.dcs.points import Refused, node_id
from sidecut.simulators.dcs.site import Site

START = 1_800_000_000.0


class Plant(Site):
    def __init__(self, *units, **options):
        super().__init__(start=START, units=units or ("vacuum",), **options)
        self.write, self.point = self.table.write, self.table.find

    def __getitem__(self, name):
        return self.point(name).value

    def wait(self, seconds):
        self.advance_to(self.table.time + seconds)

    def beat(self, times=1, unit="VACUUM"):
        for _ in range(times):
            self.write(f"{unit}.WATCHDOG", self[f"{unit}.WATCHDOG"] + 1)
            self.wait(60)

    def trend(self, name, count, period):
        return np.array([self.wait(period) or self[name] for _ in range(count)])


def test_a_setpoint_is_a_clamped_float_and_the_pv_follows_it():
    plant = Plant()
    plant.write("TIC101.SP", 385.1)
    assert plant["TIC101.SP"] == float(np.float32(385.1))
    plant.write("TIC101.SP", 1000)
    plant.wait(3600)
    assert plant["TIC101.SP"] == plant["TIC101.SP_HIGH"] == 400
    assert plant["TIC101.PV"] == pytest.approx(400, abs=2)


def test_only_the_operator_moves_a_local_loop():
    plant = Plant()
    plant.write("TIC101.REMOTE", False)
    with pytest.raises(Refused, match="TIC101 is in local"):
        plant.write("TIC101.SP", 385)
    assert plant["TIC101.SP"] == 379
    plant.write("TIC101.OPERATOR_SP", 382)
    assert plant["TIC101.SP"] == 382


def test_a_client_without_a_watchdog_is_never_shed():
    plant = Plant()
    plant.wait(3600)
    assert plant["TIC101.REMOTE"]


def test_loops_shed_and_hold_until_an_operator_switches_them_back():
    plant = Plant("vacuum", "cstr")
    plant.write("TIC101.SP", 383)
    plant.beat(10)
    plant.wait(240)
    assert plant["TIC101.REMOTE"] and plant["VACUUM.WATCHDOG_OK"]
    plant.write("VACUUM.WATCHDOG", plant["VACUUM.WATCHDOG"])  # the same count is no beat
    plant.wait(1)
    assert not (plant["TIC101.REMOTE"] or plant["FIC104.REMOTE"] or plant["VACUUM.WATCHDOG_OK"])
    assert plant["QIC203.REMOTE"]
    plant.beat(10)
    assert (plant["TIC101.REMOTE"], plant["TIC101.SP"]) == (False, 383)
    plant.write("TIC101.REMOTE", True)
    plant.beat(10)
    assert plant["TIC101.REMOTE"]


@pytest.mark.parametrize("armed", [True, False])
def test_a_loop_switched_back_without_a_beat_sheds_again_unless_disarmed(armed):
    plant = Plant()
    plant.beat()
    plant.wait(600)
    plant.write("VACUUM.WATCHDOG_ARMED", armed)
    plant.write("TIC101.REMOTE", True)
    plant.wait(240)
    assert plant["TIC101.REMOTE"]
    plant.wait(120)
    assert plant["TIC101.REMOTE"] is not armed


def test_the_stand_in_operator_restores_only_what_the_watchdog_shed():
    plant = Plant(auto_remote=True)
    plant.write("FIC104.REMOTE", False)
    plant.beat(5)
    plant.wait(600)
    plant.beat(2)
    assert not plant["TIC101.REMOTE"]
    plant.beat()
    assert plant["TIC101.REMOTE"] and not plant["FIC104.REMOTE"]


def test_the_tanks_operator_moves_only_a_loop_that_is_local_by_choice():
    plant = Plant("tank")
    assert len(set(plant.trend("FIC401.SP", 199, 60))) == 4
    plant.write("FIC401.REMOTE", True)
    plant.beat(unit="TANK")
    assert len(set(plant.trend("FIC401.SP", 200, 60))) == 1
    assert not plant["FIC401.REMOTE"]


def test_the_reactors_target_moves_until_told_not_to():
    plant = Plant("cstr")
    targets = set(plant.trend("TI201.TARGET", 12, 1200))
    assert len(targets) > 2 and min(targets) >= 100 and max(targets) <= 114
    plant.write("UPSET.TARGET_MOVES", False)
    assert len(set(plant.trend("TI201.TARGET", 8, 1200))) == 1


def test_a_unit_is_stepped_and_published_only_when_due():
    plant = Plant("vacuum", "cstr")
    plant.table.take_changed()
    plant.wait(5)
    assert not plant.table.take_changed()
    plant.wait(20)
    assert {point.name for point in plant.table.take_changed()} >= {"TI201.PV"}
    assert (plant.point("TI201.PV").time, plant.point("PI103.PV").time) == (START + 20, START)
    plant.advance_to(START)
    assert plant.table.time == START + 25


def test_the_result_does_not_depend_on_the_callers_tick():
    coarse, fine = Plant("vacuum", "cstr", "column", "tank"), Plant("vacuum", "column")
    coarse.wait(600)
    fine.trend("TI308.PV", 120, 5)
    assert all(coarse[name] == fine[name] for name in fine.table.points)


@pytest.mark.parametrize(
    ("fault", "expected"),
    [
        ("bias", np.full(20, 7.0)),
        ("drift", 7 * np.arange(1, 21) / 60),
        ("spike", 7.0 * (np.arange(20) % 10 == 0)),
    ],
)
def test_a_fault_adds_to_the_reading_and_leaves_the_plant_alone(fault, expected):
    sound, faulty = Plant(), Plant()
    faulty.write("FAULT.PI103.SIZE", 7)
    faulty.write("FAULT.PI103", fault)
    difference = faulty.trend("PI103.PV", 20, 60) - sound.trend("PI103.PV", 20, 60)
    assert difference == pytest.approx(expected, abs=1e-4)
    assert faulty["TRUTH.PI103"] == sound["TRUTH.PI103"]


@pytest.mark.parametrize(
    ("fault", "status", "frozen", "age"),
    [
        ("stuck", "Good", True, 0),
        ("stale", "Good", True, 300),
        ("noise", "Good", False, 0),
        ("uncertain", "UncertainSensorNotAccurate", False, 0),
        ("bad", "BadSensorFailure", False, 0),
    ],
)
def test_a_fault_shows_in_value_status_or_time_until_it_is_cleared(fault, status, frozen, age):
    plant, sound = Plant(), Plant()
    point, before = plant.point("PI103.PV"), plant["PI103.PV"]
    plant.write("FAULT.PI103", fault)
    plant.wait(300)
    sound.wait(300)
    assert (point.status, point.value == before, START + 300 - point.time) == (status, frozen, age)
    assert (point.value == sound["PI103.PV"]) == (fault == "uncertain")
    plant.write("FAULT.PI103", "none")
    assert plant.trend("PI103.PV", 1, 60) == sound.trend("PI103.PV", 1, 60)
    assert point.status == "Good"


@pytest.mark.parametrize(
    ("unit", "upset", "value", "truth", "least_rise"),
    [
        ("vacuum", "CRUDE", 8, "PENETRATION", 15),
        ("vacuum", "FOULING", 1, "PENETRATION", 10),
        ("vacuum", "PRESSURE", 10, "PENETRATION", 15),
        ("cstr", "FEED_TEMPERATURE", 110, "TI201", 4),
        ("cstr", "FEED_CONCENTRATION", 5.6, "CB", 0.05),
        ("column", "FEED_METHANOL", 0.2, "TI304", 1),
    ],
)
def test_upsets_reach_the_plant(unit, upset, value, truth, least_rise):
    calm, upset_plant = Plant(unit), Plant(unit)
    upset_plant.write(f"UPSET.{upset}", value)
    for plant in (calm, upset_plant):
        plant.wait(10800 if unit == "vacuum" else 1200 if unit == "cstr" else 280)
    assert upset_plant[f"TRUTH.{truth}"] > calm[f"TRUTH.{truth}"] + least_rise


def test_a_lab_result_is_bad_until_reported_and_its_id_comes_last():
    plant = Plant(early_lab=True)
    plant.write("UPSET.LAB_BLUNDER", True)
    plant.wait(69 * 60)
    assert plant.point("LAB.PENETRATION.VALUE").status == "BadWaitingForInitialData"
    plant.wait(60)
    assert (plant["LAB.PENETRATION.ID"], plant["LAB.PENETRATION.SAMPLED_AT"]) == (1, START + 600)
    assert abs(math.log(plant["LAB.PENETRATION.VALUE"] / 85)) > 0.2
    assert plant.table.take_changed()[-1].name == "LAB.PENETRATION.ID"
    plant.write("UPSET.LAB_SAMPLE", True)
    plant.wait(120)
    assert plant["LAB.PENETRATION.ID"] == 2
    assert plant["LAB.PENETRATION.VALUE"] == pytest.approx(plant["TRUTH.PENETRATION"], rel=0.15)


@pytest.mark.parametrize(
    ("name", "value", "status"),
    [
        ("TIC101.PV", 1.0, "BadNotWritable"),
        ("TIC999.SP", 1.0, "BadNodeIdUnknown"),
        ("TIC101.SP", math.nan, "BadOutOfRange"),
        ("TIC101.SP", "380", "BadTypeMismatch"),
        ("TIC101.REMOTE", 1, "BadTypeMismatch"),
        ("AY106.QUALITY", 40000, "BadTypeMismatch"),
        ("FAULT.TIC101", "broken", "BadOutOfRange"),
        ("UPSET.CRUDE", 11, "BadOutOfRange"),
    ],
)
def test_bad_writes_are_refused_by_name(name, value, status):
    with pytest.raises(Refused, match=name.split(".")[0]) as caught:
        Plant().write(name, value)
    assert caught.value.status == status


WRITABLE_FLOATS = sorted(
    point.name
    for point in Site(start=START).table.points.values()
    if point.on_write and point.kind == "Float" and not point.name.startswith(("FAULT", "AY"))
)


@settings(max_examples=12, derandomize=True, deadline=None, database=None)
@given(
    st.lists(
        st.tuples(
            st.sampled_from(WRITABLE_FLOATS),
            st.floats() | st.sampled_from([0, 0.1, 0.5, 1, 6, 7, 30, 80, 120, -10]),
        ),
        min_size=20,
        max_size=40,
    )
)
def test_no_number_that_a_client_writes_breaks_a_plant(writes):
    plant = Plant("vacuum", "cstr", "column", "tank")
    for name, value in writes:
        before = plant[name]
        try:
            plant.write(name, value)
        except Refused:
            assert plant[name] == before
        plant.wait(10)
    readings = [name for name in plant.table.points if name.endswith((".PV", ".SP"))]
    assert all(math.isfinite(plant[name]) for name in readings)


def test_the_past_ends_where_live_operation_starts():
    plant = Plant("vacuum", "cstr", "column", "tank", early_lab=True)
    pasts = plant.past()
    shapes = {key: (len(past.times), *set(np.diff(past.times))) for key, past in pasts.items()}
    assert shapes == {
        "vacuum": (306720, 60),
        "cstr": (3000, 20),
        "column": (4000, 15),
        "tank": (2000, 60),
    }
    for past in pasts.values():
        assert past.times[-1] == START
        assert all(column[-1] == plant[node] for node, column in past.columns.items())
    columns = {node: column for past in pasts.values() for node, column in past.columns.items()}
    assert plant["TRUTH.TI201"] == pytest.approx(cstr.STEADY_STATE[2], abs=0.2)
    for name in ("FIC202.SP", "QIC203.SP", "FIC309.PV", "FIC401.SP"):
        assert len(set(columns[node_id(name)])) > 35
    assert np.std(columns[node_id("TI308.REF")] - columns[node_id("TRUTH.TI308")]) < 0.02
    assert max(point.time for point in plant.table.points.values()) == START
    last = pasts["vacuum"].labs[-1]
    assert (plant["LAB.PENETRATION.ID"], plant["LAB.PENETRATION.VALUE"]) == (604, last.value)
    plant.wait(4200)
    assert (plant["LAB.PENETRATION.ID"], plant["LAB.PENETRATION.SAMPLED_AT"]) == (605, START + 600)
    with pytest.raises(RuntimeError, match="once"):
        plant.past()


def test_an_unknown_unit_is_refused():
    with pytest.raises(ValueError, match="no unit 'coker'"):
        Plant("coker")
