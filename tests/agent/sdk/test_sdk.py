import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from sidecut.agent import sdk
from sidecut.agent.sdk import Estimator, History, LabResult, Plugin, Quality, Window, load_class
from sidecut.agent.sdk.settings import format_duration, parse_duration
from sidecut.agent.sdk.storage import as_stored, pack, unpack
from sidecut.agent.sdk.testing import Bench, check_plugin
from tests.probes import Copy, CopySettings, Counter, LabMean

SOURCE = {"source": "x"}
ROWS = [{"x": float(number)} for number in range(1, 9)]


def plugin(step, **members):
    return type("Tried", (Copy,), {"step": step, **members})


def test_the_public_names_are_these():
    promised = """Actuator Controller Duration Estimator History Lab LabResult Mv NotReady Outputs
    Plugin Quality Scan Settings State Tag Trained Value Window load_class"""
    assert sdk.__all__ == promised.split()
    assert Copy.settings_class is CopySettings


@pytest.mark.parametrize(
    ("text", "seconds"),
    [("100ms", 0.1), ("60s", 60), ("5 min", 300), ("1.5h", 5400), ("2d", 172800)],
)
def test_durations(text, seconds):
    assert parse_duration(text) == seconds == parse_duration(format_duration(seconds))


@pytest.mark.parametrize("text", [60, "60", "5m", "-1s", "1e3s", "", "s", "١s"])
def test_a_duration_needs_a_plain_number_and_a_unit(text):
    with pytest.raises(ValueError, match="with its unit"):
        parse_duration(text)


@pytest.mark.parametrize("number", [math.nan, math.inf, np.float32("nan")])
def test_a_non_finite_output_is_bad(number):
    outputs = Bench(plugin(lambda self, scan: {"value": number}), SOURCE).step({"x": 1})
    assert outputs["value"].quality is Quality.BAD


@pytest.mark.parametrize(
    ("returned", "words"), [(3.0, "a dict of outputs"), ({"value": "3"}, "must be a number")]
)
def test_a_wrong_result_is_explained(returned, words):
    with pytest.raises(TypeError, match=words):
        Bench(plugin(lambda self, scan: returned), SOURCE).step({"x": 1})


def test_going_on_without_an_input_is_uncertain():
    tolerant = plugin(lambda self, scan: {"value": np.nan_to_num(scan.get("x"), nan=7)})
    assert Bench(tolerant, SOURCE).step({})["value"] == (7, Quality.UNCERTAIN, "x is bad: no value")


def test_the_bench_trains_and_takes_results_back():
    bench = Bench(LabMean, {"lab": "pen"})
    for time, value in enumerate([80, 90, 130]):
        bench.lab(LabResult("pen", value, time, time))
    bench.lab(LabResult("pen", 130, 2, 2, accepted=False))
    bench.train()
    bench.restart()
    assert {name: got.value for name, got in bench.step({}).items()} == {"value": 85, "last": 90}


def forgetful(self, scan):
    self.total = getattr(self, "total", 0) + scan["x"]
    return {"value": self.total}


def poisoned(self, scan):
    self.worst = getattr(self, "worst", 0) * 0 + scan.get("x")
    return {"value": self.worst}


@pytest.mark.parametrize(
    ("step", "words"),
    [
        (forgetful, "a restart changes"),
        (poisoned, "long after a bad input"),
        (lambda self, scan: {"value": np.random.default_rng().random()}, "two equal runs differ"),
        (lambda self, scan: {"value": math.inf}, "bad after good inputs"),
        (lambda self, scan: {"value": 0.0}, "good though every input is bad"),
    ],
)
def test_the_conformance_check_finds_faults(step, words):
    with pytest.raises(AssertionError, match=words):
        check_plugin(plugin(step), SOURCE, ROWS)


def test_the_conformance_check_passes_sound_plugins():
    assert check_plugin(Copy, SOURCE, ROWS) is check_plugin(Counter, {}, [{}] * 4) is None


def test_state_comes_back_whole():
    array = np.arange(6, dtype=np.float32).reshape(2, 3)
    state = {"a": [array, None, "é", (1, True)], "b": {"c": np.float64(0.1), "d": -math.inf}}
    back = unpack(pack(state))
    assert back["a"][0].dtype == np.float32 and (back["a"][0] == array).all()
    assert (back["a"][1:], back["b"]) == ([None, "é", [1, True]], {"c": 0.1, "d": -math.inf})


@pytest.mark.parametrize("item", [object(), {1: 2}, np.array([object()]), {"$array": "0.npy"}])
def test_nothing_is_pickled(item):
    with pytest.raises(TypeError):
        pack({"item": item})


@given(st.data())
def test_damaged_state_is_refused_or_unharmed(data):
    stored = bytearray(pack({"x": np.arange(50.0)}))
    stored[data.draw(st.integers(0, len(stored) - 1))] ^= data.draw(st.integers(1, 255))
    try:
        state = unpack(bytes(stored))
    except ValueError:
        return
    assert (state["x"] == np.arange(50.0)).all()


@given(
    st.lists(st.integers(0, 60), unique=True).map(sorted),
    st.lists(st.tuples(st.integers(0, 60), st.integers(0, 9)), unique_by=lambda x: x[0]).map(
        sorted
    ),
    st.builds(Window, *(st.integers(0, 6) for _ in range(4))),
    st.integers(0, 70),
)
def test_a_window_equals_its_definition(times, samples, window, now):
    labs = [LabResult("pen", 1, sampled, sampled + delay) for sampled, delay in samples]
    stamps = np.array(times, float)
    cut = History(99, stamps, {"x": stamps}, labs).cut(window, now)

    known = [lab for lab in labs if lab.reported_at <= now][::-1][: window.labs][::-1]
    rows = [time for time in times if time <= now]
    if window.resolution:
        rows = sorted({time // window.resolution: time for time in rows[::-1]}.values())
    ends = [now, *(lab.sampled_at for lab in known)] if window.lead else []
    wanted = [
        time
        for index, time in enumerate(rows)
        if index >= len(rows) - window.rows or any(0 <= end - time <= window.lead for end in ends)
    ]
    assert (list(cut.times), list(cut.columns["x"]), cut.labs) == (wanted, wanted, known)


@pytest.mark.parametrize(
    ("source", "words"),
    [
        ("x = 1\n1 / 0", r"ZeroDivisionError.*mine\.py, line 2"),
        ("def f(:", r"SyntaxError.*line 1"),
        ("Other = 1", "has no class Mine"),
        ("class Mine: ...", "must derive from Plugin"),
    ],
)
def test_a_faulty_plugin_file_is_explained(tmp_path, source, words):
    (tmp_path / "mine.py").write_text(source)
    with pytest.raises(ValueError, match=words):
        load_class("mine.py:Mine", tmp_path, Plugin)


def test_a_file_is_run_again_only_when_it_has_changed(tmp_path):
    source = "from sidecut.agent.sdk import Estimator\nclass Mine(Estimator): ...\n"
    (tmp_path / "mine.py").write_text(source)
    first = load_class("mine.py:Mine", tmp_path, Estimator)
    assert load_class("mine.py:Mine", tmp_path, Estimator) is first
    (tmp_path / "mine.py").write_text(source + "\n")
    assert load_class("mine.py:Mine", tmp_path, Estimator) is not first


def test_the_quick_copy_of_a_state_is_what_storing_gives():
    table = np.arange(6, dtype=np.float32).reshape(2, 3).T
    state = {"a": (1, np.float64(2.5), None, [True, "x"]), "b": {"table": table}}
    copy = as_stored(state)
    assert repr(copy) == repr(unpack(pack(state)))
    assert not np.shares_memory(copy["b"]["table"], table)
