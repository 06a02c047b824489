"""Whether the cells of a table use a decimal point or a decimal comma."""

import re
from typing import NamedTuple

import numpy as np

from reports.files.cells import NO_BREAK_SPACES, NUMBER, quoted, to_float
from verify.arrays import Array
from verify.errors import InputError


class Row(NamedTuple):
    line: int
    cells: list[str]


def _spelling(mark: str, grouping: str) -> re.Pattern[str]:
    whole = rf"[1-9]\d{{0,2}}([{grouping}'{NO_BREAK_SPACES}])\d{{3}}(?:\1\d{{3}})*|\d+"
    return re.compile(rf"[-+]?(?:(?:{whole})(?:[{mark}]\d+)?|[{mark}]\d+)(?:[eEdD][-+]?\d+)?", re.ASCII)


_SPELLINGS = {".": _spelling(".", ","), ",": _spelling(",", ".")}
_MARK_NAMES = {".": "point", ",": "comma"}
EITHER_WAY = re.compile(r"[-+]?[1-9]\d{0,2}[.,]\d{3}")
COLUMN_ENTRY = re.compile(r"[-+]?\d+(?:,(\d+))?(?:[eE][-+]?\d+)?")


def is_number(cell: str) -> bool:
    return bool(NUMBER.fullmatch(cell) or any(form.fullmatch(cell) for form in _SPELLINGS.values()))


def looks_like_a_column(lines: list[str], often_a_column: bool) -> bool:
    """Whether a spreadsheet with decimal commas would write one column as these lines.

    It drops final zeros, or gives every number as many decimals. Single digits, as in '1,1' above '0,1', are more
    likely a matrix of whole numbers, unless a column is the usual shape.
    """
    decimals = []
    for line in lines:
        if not (entry := COLUMN_ENTRY.fullmatch(line)):
            return False
        if entry[1]:
            decimals.append(entry[1])
    lengths = set(map(len, decimals))
    if not decimals or (lengths == {1} and not often_a_column):
        return False
    padded = len(decimals) == len(lines) > 1 and len(lengths) == 1 and lengths != {1}
    return padded or not any(digits.endswith("0") for digits in decimals)


def to_array(rows: list[Row], separator: str, source: str) -> Array:
    mark = _decimal_mark(rows, separator, source)
    values = np.empty((len(rows), len(rows[0].cells)))
    for index, (line, cells) in enumerate(rows):
        place = f"{source}, line {line}"
        values[index] = [to_float(_with_point(cell, mark, place), place) for cell in cells]
    return values


def _decimal_mark(rows: list[Row], separator: str, source: str) -> str:
    """The mark that some cell settles, or nothing if a point cannot be assumed either."""
    if separator != ";" and not any("," in cell for row in rows for cell in row.cells):
        return "."
    proof: dict[str, tuple[int, str]] = {}
    for line, cells in rows:
        for cell in cells:
            fits = [mark for mark, form in _SPELLINGS.items() if form.fullmatch(cell)]
            if len(fits) == 1:
                proof.setdefault(fits[0], (line, cell))
    if len(proof) > 1:
        point, comma = (f"{quoted(proof[mark][1])} on line {proof[mark][0]}" for mark in ".,")
        cause = f"decimal points ({point}) are mixed with decimal commas ({comma}); use one kind"
        raise InputError("", f"{source}: {cause}")
    return next(iter(proof), "")


def _with_point(cell: str, mark: str, place: str) -> str:
    if mark == "." and NUMBER.fullmatch(cell):
        return cell
    if EITHER_WAY.fullmatch(cell) and cell[-4] != mark:
        whole, rest = cell[:-4], cell[-3:]
        cause = f"{quoted(cell)} is ambiguous: its {_MARK_NAMES[cell[-4]]} may mark decimals or thousands"
        raise InputError("", f"{place}: {cause}; write {whole}{mark or '.'}{rest}0 or {whole}{rest}")
    found = _SPELLINGS[mark or "."].fullmatch(cell)
    if not found:
        return cell
    return (cell.replace(found[1], "") if found[1] else cell).replace(",", ".")
