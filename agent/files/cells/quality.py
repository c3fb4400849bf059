"""The quality or status column of a history file."""

from collections import Counter
from collections.abc import Sequence

import numpy as np

from ..columns.body import Body, Rows
from ..formats.table import Integers, Mask
from ..options import FileOptions, option
from ..report import shown
from . import vocabulary
from .numbers import code_key, code_of
from .text import word_key

_DA_GOOD = range(192, 224)


def verdict(cell: str) -> bool | None:
    """Whether a word means good. None for a number, whose sense depends on the system."""
    word = word_key(cell)
    if word.startswith(vocabulary.NOT_GOOD_STEMS) or word in ("b", "u"):
        return False
    return True if word in vocabulary.GOOD or word.startswith("good") else None


class Qualities:
    """Good is 0 in OPC UA, PI and IP.21, 192 in OPC DA and 100 in PHD; the whole file tells."""

    def __init__(self, body: Body, columns: Sequence[int], options: FileOptions) -> None:
        self._body = body
        self._columns = columns
        self._given = set(map(code_key, options.good_quality))
        self._good_codes: range | None = None

    def good(self, rows: Rows, column: int, where: Integers) -> Mask:
        cells = rows.pick(column, where)
        judged = {cell: self._judge(cell, rows, column) for cell in dict.fromkeys(cells)}
        return np.fromiter(map(judged.__getitem__, cells), bool, len(cells))

    def _judge(self, cell: str, rows: Rows, column: int) -> bool:
        if self._given:
            return code_key(cell) in self._given or bool(verdict(cell))
        if not cell.strip():
            return True
        if (code := code_of(cell)) is not None:
            self._good_codes = self._good_codes or self._find_good_codes()
            if self._good_codes:
                return self._good_codes.start <= code < self._good_codes.stop
        elif (good := verdict(cell)) is not None:
            return good
        raise self._body.table.error(
            rows.lines[rows.columns[column].index(cell)],
            f"cannot tell whether {shown(cell)} in {shown(self._body.header.label(column))} is "
            f"good or bad. List what means good with {option('good_quality', 'CODE')}.",
        )

    def _find_good_codes(self) -> range | None:
        cells: Counter[str] = Counter()
        for rows in self._body.blocks():
            for column in self._columns:
                cells.update(cell for cell in rows.columns[column] if len(cells) < 1000)
        codes: Counter[float | None] = Counter()
        for cell, count in cells.items():
            codes[code_of(cell)] += count
        del codes[None]
        usual = codes.most_common(1)[0][0] if codes else None
        label = word_key(self._body.header.label(self._columns[0]))
        if any(code in _DA_GOOD for code in codes):
            return _DA_GOOD
        if 100 in codes or "conf" in label:
            return range(100, 101)
        if label.endswith("isgood"):
            return range(1, 2)
        return range(1) if usual == 0 else None
