"""Matrices typed as in MATLAB. Only numbers are read, so no expression can be misread."""

import re

import numpy as np

from reports.files.cells import not_a_number, plain, quoted, to_float
from reports.files.limits import check_entries
from verify.arrays import Array, plural
from verify.errors import InputError

_BLOCK_COMMENT = re.compile(r"^[ \t]*%\{[ \t]*$.*?(?:^[ \t]*%\}[ \t]*$|\Z)", re.M | re.S)
_COMMENT_OR_CONTINUATION = re.compile(r"%.*|\.\.\.(?!\.).*\n?")
_BRACKETS = re.compile(r"(?:[A-Za-z][\w.]*\s*=\s*)?\[([^\[\]]*)\]\s*(\.?')?\s*;?")
_TIGHT_COMMA = re.compile(r"\d,\d")


def parse_literal(text: str, source: str = "") -> Array:
    """The matrix in `text`. `source` names its file, if it has one."""
    place = source or quoted(" ".join(text.split()))
    text = re.sub(r"\r\n?", "\n", plain(text))
    code = _COMMENT_OR_CONTINUATION.sub(" ", _BLOCK_COMMENT.sub("", text)).strip()
    if "[" not in code and "]" not in code:
        return np.array([[_bare_number(text.strip(), code, place)]])
    found = _BRACKETS.fullmatch(code)
    if not found:
        raise InputError("", f"{place}: {_bracket_fault(code)}")
    rows = [row.strip() for row in re.split(r"[;\n]", found[1]) if row.strip()]
    if not rows:
        raise InputError("", f"{place}: the matrix is empty")
    check_entries((len(rows), len(rows[0].replace(",", " ").split())), place)
    values = [_row(row, f"{place}, row {number}") for number, row in enumerate(rows, 1)]
    for number, row in enumerate(values, 1):
        if len(row) != len(values[0]):
            cause = f"row {number} has {plural(len(row), 'value')}, but row 1 has {len(values[0])}"
            raise InputError("", f"{place}: {cause}")
    return np.array(values).T.copy() if found[2] else np.array(values)


def _bare_number(text: str, code: str, place: str) -> float:
    if re.fullmatch(r"[-+]?[\d.]+ ?%", text):
        raise not_a_number(text, place)
    if re.fullmatch(r"[-+]?\d+,\d+", code):
        raise InputError("", f"{place}: write a decimal point, or put two values in brackets")
    if re.fullmatch(r"[-+\d.eE]+(?:[\s,;]+[-+]?[\d.][-+\d.eE]*)+", code):
        raise InputError("", f"{place}: put the values in brackets, as in [1 0.1; 0 1]")
    return to_float(code.removesuffix(";"), place)


def _bracket_fault(code: str) -> str:
    if code.count("[") != code.count("]"):
        return "the brackets do not match"
    if code.count("[") > 1:
        return "write one pair of brackets, with ; between rows, as in [1 0.1; 0 1]"
    return "only a transpose (') may stand outside the brackets; expressions are not evaluated"


def _row(row: str, place: str) -> list[float]:
    groups = [group.split() or [""] for group in row.removesuffix(",").split(",")]
    if re.search(r"[-+](?:[\s,]|$)", row):
        cause = "a sign stands apart from its number; expressions are not evaluated, so write the value"
        raise InputError("", f"{place}: {cause}")
    values = [to_float(cell, place) for group in groups for cell in group]
    # MATLAB reads [0,5 1,5] as four values and [0,05] as two, which is seldom what was meant.
    spaced = any(len(group) > 1 for group in groups)
    if (spaced and _TIGHT_COMMA.search(row)) or re.search(r"\d,0\d", row):
        fix = "write decimal points, and put a space after each comma that separates values"
        raise InputError("", f"{place}: a comma between digits may be a decimal comma; {fix}")
    return values
