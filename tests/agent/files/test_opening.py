import gzip
import random
import zipfile

import pytest

from sidecut.agent.errors import InputError
from sidecut.agent.files import limits
from sidecut.agent.files.formats.encoding import decode_text
from sidecut.agent.files.options import FileOptions
from tests.agent.files.samples import read, read_path


@pytest.mark.parametrize(
    ("encoding", "tag"),
    [
        *[(name, "débit") for name in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32")],
        *[("cp1252", "débit"), ("cp850", "Rücklauf"), ("mac-roman", "Rücklauf")],
        *[("cp1250", "przepływ"), ("cp1251", "расход"), ("cp1256", "دما"), ("gbk", "温度")],
    ],
)
def test_a_known_name_is_found_in_any_encoding(tmp_path, encoding, tag):
    content = f"time,{tag}\r\n2024-03-01,1.5\r\n".encode(encoding)
    assert read(tmp_path, content, [tag])[1] == {tag: [1.5]}


def test_a_guessed_code_page_is_reported_and_can_be_given(tmp_path):
    content = "time,Größe °C\n2024-03-01,1\n".encode("cp1252")
    _, columns, report = read(tmp_path, content, None)
    assert list(columns) == ["Größe °C"]
    assert "read the text as cp1252" in report
    assert list(read(tmp_path, content, None, encoding="cp1251")[1]) == ["GrцЯe °C"]
    with pytest.raises(InputError, match="not valid utf-8"):
        read(tmp_path, content, None, encoding="UTF8")


def test_one_stray_byte_does_not_spoil_utf8(tmp_path):
    content = "time,débit\n2024-03-01,1\n".encode() + b"gepr\xfcft\n"
    assert read(tmp_path, content, None)[1] == {"débit": [1]}


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"", "is empty"),
        (b"\xef\xbb\xbf\r\n", "is empty"),
        (b"%PDF-1.7\n", "a PDF document"),
        (gzip.compress(b"time,a"), "a gzip archive"),
        (random.Random(1).randbytes(3000), "binary data"),
        (bytes(3000), "binary data"),
        (b"<html><table>", "HTML, XML or JSON"),
        (b'[{"time": 1, "a": 2}]', "HTML, XML or JSON"),
        (b"\xd0\xcf\x11\xe0" + bytes(600), "not a workbook"),
        ("time,a\n2024".encode("utf-16")[:-1], "cut off"),
        (b"Some notes.\nNo table.\n", "no row of column names"),
        (b"time,a\n" + b"1" * (limits.LINE_BYTES + 1), "line 2: longer than the limit of 1 MiB"),
        (b"time" + b",a" * limits.COLUMNS + b"\n", "5,001 columns; the limit is 5,000"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_what_is_no_table(tmp_path, content, message):
    with pytest.raises(InputError, match=f"export.csv.*{message}"):
        read(tmp_path, content)


def test_what_is_no_file(tmp_path):
    with pytest.raises(InputError, match="a folder"):
        read_path(tmp_path)
    with pytest.raises(InputError, match="no such file"):
        read_path(tmp_path / "absent.csv")
    with zipfile.ZipFile(tmp_path / "export.zip", "w") as archive:
        archive.writestr("export.csv", "time,a")
    with pytest.raises(InputError, match="zip archive"):
        read_path(tmp_path / "export.zip")


def test_the_size_has_a_limit(tmp_path, monkeypatch):
    monkeypatch.setattr(limits, "TEXT_BYTES", 10)
    with pytest.raises(InputError, match="too large"):
        read(tmp_path, "time,a\n2024-03-01,1\n")


def test_a_message_carries_no_control_characters(tmp_path):
    with pytest.raises(InputError) as error:
        read(tmp_path, "time,a\n2024-03-01,1\n\x1b[2Jsoon,1\n")
    assert str(error.value).isprintable()


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "cp1252"])
def test_decode_text(encoding):
    text = '[tags.heater]\r\nunit = "°C"  # Größe\r\n'
    assert decode_text(text.encode(encoding), "agent.toml") == text


@pytest.mark.parametrize("encoding", ["cp1251", "gbk"])
def test_decode_text_guesses_no_code_page(encoding):
    with pytest.raises(InputError, match="line 2: not UTF-8"):
        decode_text('# насос\nnode = "s=насос"'.encode(encoding), "agent.toml")


def test_decode_text_refuses_other_files():
    with pytest.raises(InputError, match=r"agent\.toml: this is a PDF"):
        decode_text(b"%PDF-1.7", "agent.toml")


def test_flags_go_on_top_of_the_table():
    table = FileOptions(timezone="Europe/Rome", columns={"a": "x"}, missing=[-9999])
    flags = {"timezone": None, "decimal": "comma", "columns": {"b": "y"}, "missing": ["?"]}
    assert table.overridden(flags) == FileOptions(
        timezone="Europe/Rome",
        decimal="comma",
        columns={"a": "x", "b": "y"},
        missing=["-9999", "?"],
    )


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ({"timezone": "Berlin"}, "--timezone: .*did you mean Europe/Berlin"),
        ({"timezone": "../x"}, "unknown time zone"),
        ({"date_order": "dmy"}, "--date-order: .*day-first"),
        ({"encoding": "base64"}, "--encoding: unknown encoding"),
    ],
)
def test_bad_flags(flags, message):
    with pytest.raises(InputError, match=message):
        FileOptions().overridden(flags)
