"""Small files for the reader's tests."""

from datetime import UTC, datetime

import numpy as np
import xlsxwriter

from sidecut.agent.files.history import HistoryFile
from sidecut.agent.files.options import FileOptions


def utc(text):
    return datetime.fromisoformat(text).replace(tzinfo=UTC).timestamp()


def save(folder, content, name="export.csv"):
    path = folder / name
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return path


def workbook(folder, sheets, corner=(0, 0), **options):
    path = folder / "export.xlsx"
    with xlsxwriter.Workbook(path, {"default_date_format": "dd/mm/yy hh:mm", **options}) as book:
        for name, rows in sheets.items():
            sheet = book.add_worksheet(name)
            for number, row in enumerate(rows):
                sheet.write_row(corner[0] + number, corner[1], row)
    return path


def read_path(path, tags=("a", "b"), others=False, **options):
    """The times, the columns with None for no value, and the report as one text."""
    file = HistoryFile(path, FileOptions(**options), tags, others=others)
    history = file.read()
    columns = {
        tag: [None if np.isnan(value) else value for value in column.tolist()]
        for tag, column in history.columns.items()
    }
    return history.times.tolist(), columns, "\n".join(file.report.lines())


def read(folder, content, tags=("a", "b"), **options):
    return read_path(save(folder, content), tags, **options)
