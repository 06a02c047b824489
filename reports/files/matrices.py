"""A matrix from the string that a study gives: a literal, or the name of a file beside the study."""

import os
import re
from pathlib import Path

from reports.files.cells import NUMBER, plain, quoted
from reports.files.literal import parse_literal
from reports.files.mat import read_mat
from reports.files.npy import read_npy, read_npz
from reports.files.table import read_table
from verify.arrays import Array
from verify.errors import InputError

# The variable's colon follows a suffix and has no slash after it, unlike a drive letter's.
_FILE = re.compile(r"(.*?\.[A-Za-z][A-Za-z0-9]*) *(?::([^:/\\]*))?", re.S)
_LITERAL = re.compile(r"%(?!\w+%)|(?:[A-Za-z][\w.]*\s*=\s*)?\[")
_WORKBOOKS = {".xls", ".xlsx", ".xlsm", ".xlsb", ".ods"}
_SUFFIXES = {".csv", ".tsv", ".txt", ".dat", ".mat", ".npy", ".npz", *_WORKBOOKS}


def read_matrix(text: str, folder: Path, often_a_column: bool = False) -> Array:
    """The matrix that `text` spells out or names; paths are relative to `folder`.

    It has two dimensions, unless a NumPy file holds a vector. It may hold inf, but not NaN.
    With `often_a_column`, a lone comma on a line of a text file is not taken for a separator so readily.
    """
    given = text.strip()
    if not given:
        raise InputError("", "is empty; give a matrix such as [1 0.1; 0 1], or a file name")
    if NUMBER.fullmatch(plain(given)):
        return parse_literal(given)
    named = _FILE.fullmatch(given)
    if _LITERAL.match(given) and not (named and _is_odd_file_name(named[1])):
        return parse_literal(given)
    if named:
        # A leading tab or newline may be all that is left of '\table.csv', so it is not stripped.
        start = text[: len(text) - len(text.lstrip())].strip(" ")
        return _read_file(locate(start + named[1], folder), (named[2] or "").strip(), often_a_column)
    if os.path.isfile(folder / given.replace("\\", "/")):
        return read_table(locate(given, folder), often_a_column)
    if re.match(r"[-+.\d]|nan$", plain(given), re.I) or "[" in given:
        return parse_literal(given)
    cause = "is neither a matrix such as [1 0.1; 0 1] nor a file beside the study"
    raise InputError("", f"{quoted(given)} {cause}; names and expressions are not evaluated")


def locate(name: str, folder: Path) -> Path:
    """The path that a study means by `name`, whichever system it was written on."""
    if re.search(r"[\x00-\x1f]", name):
        cause = "holds a control character, as TOML reads a back-slash in double quotes as an escape"
        raise InputError("", f"the path {quoted(name)} {cause}; write it with / or in single quotes")
    if os.name != "nt" and re.match(r"[A-Za-z]:[\\/]", name):
        cause = "is on a Windows drive, which this system does not have"
        raise InputError("", f"{name} {cause}; give the path relative to the study")
    return folder / os.path.expanduser(name.replace("\\", "/"))


def _is_odd_file_name(name: str) -> bool:
    """Whether `name` is a file such as '[old] A.csv', and not a literal whose comment names one."""
    return Path(name).suffix.lower() in _SUFFIXES and "%" not in name


def _read_file(path: Path, variable: str, often_a_column: bool) -> Array:
    suffix = path.suffix.lower()
    if suffix == ".mat":
        return read_mat(path, variable)
    if suffix == ".npz":
        return read_npz(path, variable)
    if suffix in _WORKBOOKS:
        raise InputError("", f"{path} is a workbook; save the sheet as CSV")
    if variable:
        raise InputError("", f"{path} holds one matrix with no name; remove ':{variable}'")
    return read_npy(path) if suffix == ".npy" else read_table(path, often_a_column)
