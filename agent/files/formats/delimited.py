"""CSV and its relatives, read a block at a time."""

import codecs
import csv
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import chain, islice
from pathlib import Path

import numpy as np

from ...errors import InputError
from .. import limits
from ..options import FileOptions, option
from ..report import Report
from .encoding import codec, guess_code_page, marked_encoding, unusual_lines
from .table import Block, Table

_DELIMITERS = ",;\t|؛"
_BLOCK_CHARACTERS = 2**19
_DATE = re.compile(r"\d[-/.]\w{1,4}[-/.]\d|\d:\d\d|\d{5}")


@dataclass(slots=True)
class _Outline:
    """What one quick pass over the whole file shows."""

    start: str = ""
    has_commas: bool = False
    has_quotes: bool = False
    line_ends: int = 0
    open_length: int = 0


def text_tables(
    path: Path, start: bytes, options: FileOptions, expected: Sequence[str], report: Report
) -> list[Table]:
    """The file as each delimiter that it may have would split it."""
    declared = marked_encoding(start) or options.encoding
    encoding = declared or "utf-8"
    try:
        try:
            outline = _outline(path, encoding)
        except UnicodeDecodeError:
            if encoding != "utf-8" or options.encoding == "utf-8":
                raise
            encoding = guess_code_page(_unusual_sample(path), expected)
            outline = _outline(path, encoding)
            report.note(
                f"read the text as {encoding}; if names look wrong, "
                f"give {option('encoding', 'NAME')}"
            )
    except UnicodeError:
        raise InputError(
            f"{path}: the text is not valid {encoding}, or the file is cut off. Save it as UTF-8, "
            f"or name its encoding with {option('encoding', 'NAME')}."
        ) from None
    text = outline.start.lstrip("\ufeff \t\r\n")
    if not text:
        raise InputError(f"{path}: the file is empty.")
    if re.match(r'(?i)<(\?xml|!doctype|html|table)|\{\s*"|\[\s*[{\[]', text):
        raise InputError(f"{path}: this is HTML, XML or JSON, not a table. Save it as CSV or xlsx.")
    stated = re.match(r'(?i)"?sep=([^\w"\r\n])', text)
    delimiters = stated[1] if stated else [mark for mark in _DELIMITERS if mark in text] or ","
    return [
        Table(
            str(path),
            partial(_blocks, path, encoding, delimiter),
            delimiter,
            has_commas=outline.has_quotes if delimiter == "," else outline.has_commas,
            open_line=outline.line_ends + 1 if outline.open_length else 0,
        )
        for delimiter in delimiters
    ]


def _outline(path: Path, encoding: str) -> _Outline:
    outline = _Outline()
    name, errors = codec(encoding)
    with path.open(encoding=name, errors=errors) as file:
        while text := file.read(limits.LINE_BYTES):
            outline.start = outline.start or text[:65536]
            outline.has_commas |= "," in text
            outline.has_quotes |= '"' in text
            first, last = text.find("\n"), text.rfind("\n")
            if outline.open_length + (first if first >= 0 else len(text)) > limits.LINE_BYTES:
                raise InputError(
                    f"{path}, line {outline.line_ends + 1}: longer than the limit of "
                    f"{limits.format_size(limits.LINE_BYTES)} for a line. Is this a table?"
                )
            outline.open_length = len(text) - last - 1 + (outline.open_length if last < 0 else 0)
            outline.line_ends += text.count("\n")
    return outline


def _unusual_sample(path: Path) -> bytes:
    sample = b""
    with path.open("rb") as file:
        while len(sample) < 8192 and (data := file.read(2**20) + file.readline(limits.LINE_BYTES)):
            if not data.isascii():
                sample += unusual_lines(data.removeprefix(codecs.BOM_UTF8)) + b"\n"
    return sample


def _blocks(path: Path, encoding: str, delimiter: str) -> Iterator[Block]:
    fetched = 0

    def batches() -> Iterator[list[str]]:
        nonlocal fetched
        while lines := file.readlines(_BLOCK_CHARACTERS):
            # Padding, the end mark of DOS, and byte-order marks (also of joined files).
            text = "".join(lines)
            if "\0" in text or "\x1a" in text or "\ufeff" in text:
                lines = [line.translate({0: " ", 0x1A: " ", 0xFEFF: None}) for line in lines]
            fetched += len(lines)
            if not lines[-1].endswith("\n") and _ends_inside_quotes(lines[-1], delimiter):
                raise InputError(
                    f"{path}, line {fetched}: the file ends inside quotes, so it seems cut off. "
                    "Export it again, or delete that line."
                )
            yield lines

    name, errors = codec(encoding)
    done = 0
    try:
        with path.open(encoding=name, errors=errors) as file:
            reader = csv.reader(
                chain.from_iterable(batches()), delimiter=delimiter, skipinitialspace=True
            )
            for first in reader:
                rows = [first, *islice(reader, fetched - reader.line_num)]
                heights = np.ones(len(rows), np.int64)
                if reader.line_num - done > len(rows):
                    heights += ["".join(row).count("\n") for row in rows]
                lines = done + 1 + np.cumsum(heights) - heights
                for index in np.flatnonzero(heights > 1):
                    if _swallows_rows(rows[index], delimiter):
                        raise InputError(
                            f"{path}, line {lines[index]}: a quote opens and is not closed, "
                            "which would hide the rows after it. Remove or close the quote."
                        )
                done = reader.line_num
                yield Block(lines, rows)
    except csv.Error:
        raise InputError(
            f"{path}, line {reader.line_num} or before: a cell is longer than the limit of "
            f"{csv.field_size_limit():,} characters. Look for a quote that is not closed."
        ) from None
    except (OSError, UnicodeError) as error:
        raise InputError(f"{path}: changed or vanished while it was read ({error}).") from None


def _ends_inside_quotes(line: str, delimiter: str) -> bool:
    return (
        line.count('"') % 2 == 1
        and line[: line.rindex('"')].rstrip(" ").endswith(delimiter)
        and not line.endswith('"')
    )


def _swallows_rows(row: list[str], delimiter: str) -> bool:
    """Whether a cell of several lines holds what looks like further rows of the table."""
    for index, cell in enumerate(row):
        *inner, last = cell.split("\n")
        if inner:
            # The quote that closes the cell by accident leaves the rest of its line outside.
            rest = delimiter.join([last, *row[index + 1 :]]) if delimiter in last else last
            for line in (*inner[1:], rest):
                if line.count(delimiter) >= max(len(row) - 1, 1) and _DATE.search(line):
                    return True
    return False
