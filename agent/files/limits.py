"""What the reader refuses. docs/files.md states these limits."""

TEXT_BYTES = 4 * 2**30
LINE_BYTES = 2**20
COLUMNS = 5_000
HEADER_ROWS = 200
"""The header must be among this many first rows."""

# A workbook cannot be streamed: a sheet is held whole, at 32 bytes for each cell of its range.
WORKBOOK_BYTES = 100 * 2**20
WORKBOOK_UNPACKED_BYTES = 500 * 2**20
WORKBOOK_CELLS = 10_000_000

LAB_BYTES = 100 * 2**20
LAB_RESULTS = 500_000
HELD_VALUES = 100_000_000
"""Rows times tags of a history that is read whole, at 8 bytes each."""


def format_size(size: int) -> str:
    return f"{size / 2**30:.3g} GiB" if size >= 2**30 else f"{size / 2**20:.4g} MiB"
