"""MATLAB's .mat files: the header tells which of three unrelated formats one is in."""

import io
from functools import partial
from pathlib import Path
from typing import Any

from reports.files import mat5, mat73
from reports.files.access import parsing, read_bytes
from reports.files.variables import TEXT, Matrix, Variable, choose
from verify.arrays import Array
from verify.errors import InputError

_HDF5 = b"\x89HDF\r\n\x1a\n"


def read_mat(path: Path, name: str) -> Array:
    data = read_bytes(path)
    if data.startswith((_HDF5, b"Octave-1-", b"# Created by Octave")):
        raise InputError("", f"{path} is not in MATLAB's format; in Octave, save it with save -v7")
    if data.strip() and not data[:128].translate(None, b"0123456789+-.eE,; \t\r\n"):
        raise InputError("", f"{path} is text, as save -ascii writes it; rename it to end in .txt")
    with parsing(path, "a MATLAB .mat file"):
        if data[512:520] == _HDF5:
            return mat73.read(data, name, str(path))
        # Version 4 has no header; it starts with a small integer where later versions have text.
        variables = _version_4(data) if 0 in data[:4] else mat5.variables(data, str(path))
        return choose(variables, name, str(path))


def _version_4(data: bytes) -> dict[str, Variable]:
    from scipy.io import loadmat, whosmat

    def values(name: str) -> Any:
        return loadmat(io.BytesIO(data), variable_names=[name])[name]

    return {
        name: TEXT if kind == "char" else Matrix(shape, partial(values, name))
        for name, shape, kind in whosmat(io.BytesIO(data))
    }
