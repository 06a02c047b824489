"""MAT-files of version 7.3, which are HDF5 files."""

import io
from typing import Any

import numpy as np

from reports.files.limits import check_entries
from reports.files.variables import (
    CELL_ARRAY,
    COMPLEX,
    NOT_NUMBERS,
    STRUCT_ARRAY,
    TEXT,
    Matrix,
    Struct,
    Variable,
    choose,
    matlab_object,
)
from verify.arrays import Array
from verify.errors import InputError

_NUMERIC = {"double", "single", "logical", *(f"{u}int{bits}" for u in ("", "u") for bits in (8, 16, 32, 64))}


def read(data: bytes, name: str, source: str) -> Array:
    try:
        import h5py
    except ImportError:
        fix = "pip install \"mpcverify[mat73]\", or save it again with save(..., '-v7')"
        raise InputError("", f"{source} is a version 7.3 MAT-file, which needs h5py: {fix}") from None
    with h5py.File(io.BytesIO(data), "r") as file:
        return choose(_members(file, source), name, source)


def _members(group: Any, source: str) -> dict[str, Variable]:
    import h5py

    # Names with # are MATLAB's own bookkeeping. It writes no links, which could lead to other files.
    return {
        name: _describe(group[name], source)
        for name in group
        if not name.startswith("#") and isinstance(group.get(name, getlink=True), h5py.HardLink)
    }


def _describe(node: Any, source: str) -> Variable:
    import h5py

    label = node.attrs.get("MATLAB_class", "")
    kind = label.decode() if isinstance(label, bytes) else str(label)
    if kind in ("char", "cell"):
        return TEXT if kind == "char" else CELL_ARRAY
    # An object is stored as a few integers, which must not pass for a matrix.
    if kind not in ("", "struct", *_NUMERIC):
        return matlab_object(kind)
    if node.attrs.get("MATLAB_empty", 0):
        return Matrix((0, 0), list)
    if "MATLAB_sparse" in node.attrs:
        return _sparse(node, source)
    if isinstance(node, h5py.Group):
        return Struct(lambda: _members(node, source))
    if h5py.check_ref_dtype(node.dtype):
        return STRUCT_ARRAY
    if node.dtype.names:
        return COMPLEX
    if node.dtype.kind not in "biuf" or node.external or node.is_virtual:
        return NOT_NUMBERS
    # MATLAB stores columns first, so HDF5 sees the transpose.
    shape = (1,) * (2 - node.ndim) + node.shape[::-1]
    return Matrix(shape, lambda: np.transpose(node[()]))


def _sparse(group: Any, source: str) -> Variable:
    shape = (int(group.attrs["MATLAB_sparse"]), group["jc"].size - 1)
    if "data" not in group:
        return Matrix(shape, lambda: np.zeros(shape))
    if group["data"].dtype.names:
        return COMPLEX

    def values() -> Any:
        from scipy.sparse import csc_array

        for part in ("data", "ir"):
            check_entries(group[part].shape, source)
        data, rows, starts = (np.ravel(group[part]) for part in ("data", "ir", "jc"))
        return csc_array((data, rows.astype(np.int64), starts.astype(np.int64)), shape=shape)

    return Matrix(shape, values)
