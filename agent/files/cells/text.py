"""The many ways to type the same cell, brought to one."""

import re
import unicodedata
from functools import lru_cache

# Not NFKC, which would turn 10² into 102.
_PLAIN: dict[int, str | None] = {
    **{zero + digit: str(digit) for zero in (0x660, 0x6F0, 0x966) for digit in range(10)},
    **{0xFF01 + index: chr(0x21 + index) for index in range(94)},  # full-width ASCII
    **dict.fromkeys(map(ord, "\u00a0\u2007\u2009\u202f\u3000"), " "),
    **dict.fromkeys(map(ord, "\u2010\u2011\u2012\u2013\u2014\u2212"), "-"),
    **dict.fromkeys(map(ord, "\u061c\u200b\u200e\u200f\u202a\u202b\u202c\u2060\ufeff"), None),
    ord("’"): "'",
    ord("،"): ",",
    # Code page 1256 has only the Arabic forms of these Persian letters.
    ord("ي"): "ی",
    ord("ك"): "ک",
}
_BRACKETS = re.compile(r"\s?[(\[（][^()\[\]（）]*[)\]）]$")


def plain(text: str) -> str:
    """With ASCII digits, spaces and minus signs, and without invisible marks."""
    return text if text.isascii() else text.translate(_PLAIN)


def tidy(text: str) -> str:
    """A name as it is meant: on one line, trimmed, with composed accents."""
    text = " ".join(unicodedata.normalize("NFC", text).split())
    return "".join(letter for letter in text if letter.isprintable() or letter == "\u200c").strip()


@lru_cache(maxsize=4096)
def name_key(text: str) -> str:
    """Equal for names that differ only in letter case or in what stands between their words."""
    text = unicodedata.normalize("NFKC", plain(tidy(text))).casefold()
    return re.sub(r"[\s_.-]+", " ", text).strip()


def without_unit(name: str) -> str:
    """`TI101` for `TI101 (°C)` and `TI101 [°C]`."""
    return _BRACKETS.sub("", tidy(name))


@lru_cache(maxsize=4096)
def word_key(text: str) -> str:
    """For looking up a word of ours: letters and digits only, in lower case, without accents."""
    return "".join(filter(str.isalnum, unicodedata.normalize("NFKD", plain(text).casefold())))


def words(text: str) -> tuple[str, ...]:
    return tuple(map(word_key, text.split()))
