"""NumPy's .npy and .npz files. Nothing is unpickled, as that would run code from the file."""

import io
import zipfile
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import IO, Any

from numpy.lib import format as npy_format

from reports.files.access import parsing, read_bytes
from reports.files.variables import COMPLEX, NOT_NUMBERS, TEXT, Matrix, Unusable, choose, load
from verify.arrays import Array
from verify.errors import InputError

_PICKLED = Unusable("pickled Python objects, which are never loaded; save an array of floats")


def read_npy(path: Path) -> Array:
    data = read_bytes(path)
    with parsing(path, "a NumPy .npy file"):
        found = _describe(partial(io.BytesIO, data))
        if isinstance(found, Unusable):
            raise InputError("", f"{path} is {found.what}")
        return load(found, str(path))


def read_npz(path: Path, name: str) -> Array:
    data = read_bytes(path)
    with parsing(path, "a NumPy .npz file"), zipfile.ZipFile(io.BytesIO(data)) as archive:
        variables = {
            member.removesuffix(".npy"): _describe(partial(archive.open, member))
            for member in archive.namelist()
            if member.endswith(".npy")
        }
        if {"format", "shape", "data"} <= variables.keys():
            raise InputError("", f"{path} is a SciPy sparse matrix; save its toarray() with numpy.save")
        return choose(variables, name, str(path))


def _describe(opener: Callable[[], IO[bytes]]) -> Matrix | Unusable:
    with opener() as file:
        # A bounded read, because a damaged header can claim any length.
        head = io.BytesIO(file.read(2**14))
    old = npy_format.read_magic(head) == (1, 0)
    shape, _, dtype = (npy_format.read_array_header_1_0 if old else npy_format.read_array_header_2_0)(head)

    def values() -> Any:
        with opener() as file:
            return npy_format.read_array(file, allow_pickle=False)

    if dtype.kind in "biuf":
        return Matrix(shape, values)
    return {"c": COMPLEX, "O": _PICKLED, "S": TEXT, "U": TEXT}.get(dtype.kind, NOT_NUMBERS)
