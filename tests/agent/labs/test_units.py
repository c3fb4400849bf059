"""A result in another unit than its property's is held, wherever the unit is written."""

from pathlib import Path

import pytest

from sidecut.agent.config.load import build_config
from sidecut.agent.files.labs import read_labs
from sidecut.agent.labs.from_rows import as_entries, store_rows
from sidecut.agent.labs.judge_stored import review
from sidecut.agent.units import contradicts

CONFIG = build_config({"labs": {"pen": {"unit": "0.1 mm"}}}, Path("agent.toml"))
TIME = "2024-03-01 06:00"


@pytest.mark.parametrize(
    "spellings",
    [
        "0.1 mm|0,1mm|dmm|1/10 mm|mm/10|x0.1 mm|.1 MM|10⁻¹ mm|[0.1 mm]|-|",
        "°C|degC|deg. C|℃|ºC|C|Celsius|degrees Celsius",
        "kg/m³|kg/m3|kg/m^3|KG/M3|kg m-3|kg·m⁻³|g/L",
        "cSt|mm²/s|mm2/s",
        "mPa·s|mPa.s|mPa s|cP",
        "wt%|% m/m|%(m/m)|wt.-%|%|percent",
        "µg/g|μg/g|ppm|mg/kg|ppm wt",
        "furlongs|Furlongs",
    ],
)
def test_spellings_of_one_unit_agree(spellings):
    first, *others = spellings.split("|")
    assert [other for other in others if contradicts(first, other)] == []


@pytest.mark.parametrize(
    "pair",
    [
        "0.1 mm|mm",
        "0.1 mm|0.01 mm",
        "°C|°F",
        "wt%|vol%",
        "%|ppm",
        "kg/m3|g/cm3",
        "cP|cSt",
        "mm|ell",
    ],
)
def test_other_units_contradict(pair):
    assert contradicts(*pair.split("|"))


def read(folder, content, **options):
    (folder / "labs.csv").write_text(content, encoding="utf-8")
    return read_labs(folder / "labs.csv", CONFIG.files.overridden(options), ["pen"])[0]


@pytest.mark.parametrize(
    ("content", "unit"),
    [
        (f"time,test,value,unit\n{TIME},pen,85,mm", "mm"),
        (f"time,test,value,unit\n{TIME},pen,85,ell", "ell"),
        (f"time,unit,test,value,uom\n{TIME},VDU,pen,85,dmm", "dmm"),
        (f"time,test,value (mm),unit\n{TIME},pen,85,dmm", "mm"),
        (f"time,test,value\n{TIME},Pen (mm),85", "mm"),
        (f"time,Pen （mm）\n{TIME},85", "mm"),
        (f"time,Pen [mm]\n{TIME},85", "mm"),
        (f"time;Pen (25 °C, 0,1 mm)\n{TIME};85", "0,1 mm"),
        (f"time,Pen\n,mm\n{TIME},85", "mm"),
        (f"time,Pen,Pen unit\n{TIME},85,mm", "mm"),
        (f"time,Pen,Unit\n{TIME},85,mm", "mm"),
        (f"time,Unit,Pen\n{TIME},VDU,85", ""),
        (f"time,Pen (25 °C)\n{TIME},85", ""),
        (f"time,Pen (ASTM D5)\n{TIME},85", ""),
    ],
)
def test_where_a_file_gives_the_unit(tmp_path, content, unit):
    [entry], _ = as_entries(read(tmp_path, content), CONFIG, "file", 2e9)
    assert entry.unit == unit


def test_a_column_that_names_the_plant_can_be_ruled_out(tmp_path):
    [row] = read(tmp_path, f"time,test,value,unit\n{TIME},pen,85,VDU", columns={"unit": "none"})
    assert row.units == ()


def test_a_unit_that_is_put_right_is_a_correction_and_another_spelling_is_not(historian, tmp_path):
    for hour, unit in enumerate(("mm", "dmm", "0.1 mm", "", "mm")):
        rows, now = read(tmp_path, f"time,test,value,unit\n{TIME},pen,85,{unit}"), 2e9 + hour
        store_rows(historian, CONFIG, rows, origin="labs.csv", source="file", now=now)
        review(historian, CONFIG, now)
        assert historian.labs.list()[-1].held_for == ("" if hour else "unit")
    assert [entry.status for entry in historian.labs.list()] == ["superseded", "accepted"]
