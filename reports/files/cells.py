"""How one number is spelt, in a literal or in a cell of a table."""

import math
import re

from verify.errors import InputError

NO_BREAK_SPACES = "\u00a0\u2007\u2009\u202f"
NUMBER = re.compile(r"[-+]?(?:(?:\d+(?:\.\d*)?|\.\d+)(?:[ed][-+]?\d+)?|inf(?:inity)?)", re.I | re.ASCII)
SPREADSHEET_ERROR = r"#(?:N/A|NV|[A-Z\u00a1][A-Z/0]+[!?])"

_MISSING = re.compile(rf"[-+]?nan|n/?a|<na>|null|none|true|false|-+|\?|##+|{SPREADSHEET_ERROR}", re.I)
_COMPLEX = re.compile(r"\(?[-+\d.][-+\d.,e ]*[ij]\)?", re.I)
_TYPOGRAPHY: dict[int, str] = {
    **dict.fromkeys(map(ord, "\u2212\u2010\u2011\u2012\u2013"), "-"),
    **dict.fromkeys(map(ord, "\u200b\u200e\u200f\u2060\ufeff"), ""),
    **dict.fromkeys(map(ord, "\u201c\u201d\u201e"), '"'),
    **dict.fromkeys(map(ord, "\u2018\u2019"), "'"),
    0x221E: "inf",
}


def plain(text: str) -> str:
    """`text` without the minus signs, quotes and invisible marks of a word processor."""
    return text if text.isascii() else text.translate(_TYPOGRAPHY)


def is_missing(cell: str) -> bool:
    return bool(_MISSING.fullmatch(cell))


def to_float(cell: str, place: str) -> float:
    if not NUMBER.fullmatch(cell):
        raise not_a_number(cell, place)
    value = float(cell.lower().replace("d", "e"))
    if math.isinf(value) and "inf" not in cell.lower():
        raise InputError("", f"{place}: {quoted(cell)} is too large a number; write inf for no limit")
    return value


def not_a_number(cell: str, place: str) -> InputError:
    if not cell:
        return InputError("", f"{place}: an entry is empty; write 0 for zero")
    if _COMPLEX.fullmatch(cell):
        cause = "is complex, and only real numbers are allowed"
    elif cell.endswith("%"):
        cause = "is a percentage; write it as a plain number"
    elif re.fullmatch(r"\([\d.,]+\)|[\d.,]+-", cell):
        cause = "is not a number; write a negative number with its minus sign in front"
    elif re.search(r"[\d)][-+*/^(]|^[+*/^]$|[*^]|\w\(|\bpi\b|\d:\d", cell):
        cause = "is not a number; expressions are not evaluated, so write the value"
    else:
        cause = "is not a number"
    return InputError("", f"{place}: {quoted(cell)} {cause}")


def quoted(text: str) -> str:
    """`text` for a message: short, and with anything unprintable spelt out."""
    short = text if len(text) <= 60 else text[:57] + "..."
    return "'" + "".join(c if c.isprintable() else ascii(c)[1:-1] for c in short) + "'"
