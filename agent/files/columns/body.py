"""The rows below the header, as columns."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from ..cells import vocabulary
from ..cells.numbers import is_number
from ..cells.text import name_key, plain, word_key
from ..formats.table import Block, Integers, Table
from ..report import Report, shown
from .header import Header, heading_word


@dataclass(frozen=True, slots=True)
class Rows:
    lines: Integers
    columns: Sequence[Sequence[str]]

    def row(self, index: int) -> list[str]:
        return [column[index] for column in self.columns]

    def pick(self, column: int, where: Integers) -> Sequence[str]:
        """The cells at rising positions."""
        cells = self.columns[column]
        return cells if len(where) == len(cells) else [cells[index] for index in where.tolist()]


class Body:
    def __init__(self, table: Table, header: Header) -> None:
        self.table = table
        self.header = header
        self._width = len(header.names)
        named = [column for column in range(self._width) if header.label(column)]
        self._named_width = max(named, default=0) + 1
        self._keys = list(map(name_key, header.names))

    def blocks(self, report: Report | None = None) -> Iterator[Rows]:
        """Give `report` on the pass that reads, and not on one that looks ahead."""
        report = report or Report()
        for block in self.table.blocks():
            skipped = int(np.searchsorted(block.lines, self.header.line, "right"))
            block = Block(block.lines[skipped:], block.rows[skipped:])
            if set(map(len, block.rows)) != {self._width}:
                block = self._squared(block, report)
            if block.rows:
                yield Rows(block.lines, list(zip(*block.rows, strict=True)))

    def _squared(self, block: Block, report: Report) -> Block:
        lines, rows = [], []
        for line, row in zip(block.lines.tolist(), block.rows, strict=True):
            if len(row) > self._width:
                if "".join(row[self._width :]).strip():
                    if any(map(is_number, row)):
                        raise self.table.error(line, self._too_long(row))
                    self._refuse_new_header(row, line)
                    report.skip("row", "of text that is wider than the table", line)
                    continue
            elif len(row) < self._named_width:
                if not "".join(row).strip():
                    continue
                is_data = len(row) > 1 or not re.search(r"[^\W\d]{4}", row[0])
                if line == self.table.open_line and is_data and self._is_like_data(row):
                    raise self.table.error(
                        line,
                        f"the file ends after {len(row)} of the row's {self._named_width} cells, "
                        "so it seems cut off. Export it again, or delete that line.",
                    )
                if len(row) == 1:
                    report.skip("row", "of text that is no part of the table", line)
                    continue
                if self._is_like_data(row):
                    report.skip(
                        "value",
                        "absent from the end of a short row",
                        line,
                        self._named_width - len(row),
                    )
            lines.append(line)
            rows.append((row + [""] * (self._width - len(row)))[: self._width])
        return Block(np.array(lines, np.int64), rows)

    def _is_like_data(self, row: list[str]) -> bool:
        """Whether digits lead the same cells as in the first row of data. Not so in a footer."""
        first = self.header.sample[0] if self.header.sample else row
        leads = [
            (plain(mine).strip()[:1].isdigit(), plain(theirs).strip()[:1].isdigit())
            for mine, theirs in zip(row[:2], first, strict=False)
        ]
        return leads[0][0] == leads[0][1] and any(mine for mine, _ in leads)

    def _too_long(self, row: list[str]) -> str:
        cause = (
            "Numbers with a comma need quotes, or another delimiter such as a semicolon."
            if self.table.delimiter == ","
            else "Name the further columns, or remove the stray delimiter."
        )
        return f"{len(row)} cells, but line {self.header.line} names {self._width} columns. {cause}"

    def _refuse_new_header(self, row: list[str], line: int) -> None:
        """Joined exports repeat their header. With other columns, the rows would be misread."""
        keys = list(map(name_key, row))
        shared = set(keys) & set(self._keys) - {""}
        differs = keys[: self._width] != self._keys or any(keys[self._width :])
        texts = [key for key in keys if key]
        is_header = len(texts) > 1 and shared and not any(key[0].isdigit() for key in texts)
        if differs and is_header and line > self.header.line + len(self.header.below):
            known = [list(map(name_key, below)) for below in self.header.below]
            if keys not in known and (len(shared) > 1 or len(texts) >= self._named_width - 1):
                raise self.table.error(
                    line,
                    f"a second header, with other columns than line {self.header.line}. "
                    "Save each table as a file of its own.",
                )

    def is_aside(
        self, rows: Rows, index: int, values: Sequence[int], report: Report, label: str
    ) -> bool:
        """Whether a row without a time, whose time cell holds `label`, has nothing to lose.

        Units, totals, footers and repeated headers have not; they go to the report.
        """
        row, line = rows.row(index), int(rows.lines[index])
        self._refuse_new_header(row, line)
        cells = [row[column] for column in values if row[column].strip()]
        numbers = sum(is_number(cell) or word_key(cell) in vocabulary.STATES for cell in cells)
        titles = [cell for cell in row if cell.strip() and not is_number(cell)]
        title = label or (titles[0] if titles else "")
        among_units = not label and line == self.header.line + 1 and numbers * 2 < len(cells)
        if list(map(name_key, row)) == self._keys:
            report.skip("row", "repeating the header", line)
        elif heading_word(title) in vocabulary.SUMMARY or re.fullmatch(r"\D+: *", title):
            report.skip("row", f"labelled {shown(title)}", line)
        elif numbers and not among_units:
            return False
        elif cells or label:
            report.skip("row", "with neither a time nor a value, such as units or a footer", line)
        return True
