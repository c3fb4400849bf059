"""Finding out how a text file is encoded, and whether it is text at all."""

import codecs
import re
from collections.abc import Sequence

from ...errors import InputError
from ..cells.text import name_key

MIXED = "utf-8 with some cp1252"

_MARKS = (
    (codecs.BOM_UTF8, "utf-8"),
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_SIGNATURES = {
    b"%PDF": "a PDF document",
    b"\x89PNG": "a picture",
    b"\xff\xd8\xff": "a picture",
    b"\x1f\x8b": "a gzip archive",
    b"7z\xbc\xaf": "a 7-Zip archive",
    b"PK\x03\x04": "a zip archive",
    b"PAR1\x15": "a Parquet file",
    b"SQLite format": "an SQLite database",
    b"{\\rtf": "an RTF document",
}
_CODE_PAGES = (
    *("cp1252", "cp1250", "cp1251", "cp1256", "cp1254", "cp1253"),
    *("gb18030", "cp932", "cp949", "cp950"),
)


def _as_cp1252(error: UnicodeError) -> tuple[str, int]:
    assert isinstance(error, UnicodeDecodeError)
    return error.object[error.start : error.end].decode("cp1252", "replace"), error.end


codecs.register_error("sidecut-cp1252", _as_cp1252)


def codec(encoding: str) -> tuple[str, str]:
    """The `encoding` and `errors` arguments with which Python reads it."""
    return ("utf-8", "sidecut-cp1252") if encoding == MIXED else (encoding, "strict")


def marked_encoding(start: bytes) -> str | None:
    """The encoding that a byte-order mark declares, or that the zero bytes of UTF-16 betray."""
    for mark, encoding in _MARKS:
        if start.startswith(mark):
            return encoding
    even, odd = start[0::2].count(0), start[1::2].count(0)
    if max(even, odd) > len(start) / 5 and min(even, odd) <= max(even, odd) / 10:
        return "utf-16-le" if odd > even else "utf-16-be"
    return None


def other_kind(start: bytes) -> str | None:
    """What a file is, judged by its first bytes, if it is not text."""
    for signature, kind in _SIGNATURES.items():
        if start.startswith(signature):
            return kind
    text = start.decode(marked_encoding(start) or "latin-1", "replace")
    # Fixed-width exports pad with zero bytes, so those alone prove nothing.
    controls = len(re.findall(r"[\x01-\x08\x0e-\x19\x1c-\x1f]", text))
    return (
        "binary data" if controls > len(text) / 50 or text.count("\0") > len(text) * 0.8 else None
    )


def guess_code_page(sample: bytes, expected: Sequence[str] = ()) -> str:
    """The encoding of lines that are not UTF-8: best, one that spells the `expected` names."""
    as_utf8 = sample.decode("utf-8", "replace")
    broken = as_utf8.count("\ufffd")
    intact = len(re.findall(r"[^\x00-\x7f]", as_utf8)) - broken
    readings = {}
    for encoding in (*([MIXED] if intact else []), *_CODE_PAGES, "cp850", "mac-roman"):
        try:
            readings[encoding] = sample.decode(*codec(encoding))
        except UnicodeDecodeError:
            continue
    if wanted := [name for name in expected if not name.isascii()]:
        keys = {encoding: name_key.__wrapped__(text) for encoding, text in readings.items()}
        found = {encoding: sum(name in key for name in wanted) for encoding, key in keys.items()}
        if max(found.values()):
            return max(found, key=found.__getitem__)
    # Western text has its accents one or two at a time, and statistics fail on so few.
    in_runs = sum(map(len, re.findall(rb"[\x80-\xff]{3,}", sample)))
    if intact >= 2 * broken or (intact and not in_runs):
        return MIXED
    if "cp1252" in readings and in_runs * 3 <= broken:
        return "cp1252"
    from charset_normalizer import from_bytes

    best = from_bytes(sample, cp_isolation=list(_CODE_PAGES)).best()
    return best.encoding if best else next(iter(readings))


def unusual_lines(data: bytes) -> bytes:
    """The first lines that are not plain ASCII: only they tell code pages apart."""
    return b"\n".join([line for line in data.splitlines() if not line.isascii()][:200])


def decode_text(data: bytes, origin: str) -> str:
    """The text of a configuration file. `origin` names it in messages.

    A code page is never guessed, since a wrong letter would name another tag. A file in one is
    taken only if it reads the same in all of Windows' European ones, apart from comments.
    """
    if kind := other_kind(data[:4096]):
        raise InputError(f"{origin}: this is {kind}, not a text file.")
    encoding = marked_encoding(data[:4096]) or "utf-8"
    try:
        return data.decode(encoding).removeprefix("\ufeff")
    except UnicodeDecodeError:
        if encoding != "utf-8":
            raise InputError(f"{origin}: not valid {encoding}. Save the file as UTF-8.") from None
    text = data.removeprefix(codecs.BOM_UTF8).decode(*codec(MIXED))
    for number, line in enumerate(text.splitlines(), 1):
        if re.search(r"[^\x00-\x7f°µ·]", re.sub(r"^\s*#.*|#[^\"']*$", "", line)):
            raise InputError(f"{origin}, line {number}: not UTF-8. Save the file as UTF-8.")
    return text
