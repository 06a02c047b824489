"""Choosing one matrix among the variables of a binary file, whatever its format."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from reports.files.access import suggestion
from reports.files.limits import check_entries
from verify.arrays import Array
from verify.errors import InputError


@dataclass(frozen=True)
class Matrix:
    """Numbers whose shape is known from a header; nothing is unpacked before `load` is called."""

    shape: tuple[int, ...]
    load: Callable[[], Any]


@dataclass(frozen=True)
class Struct:
    fields: Callable[[], Mapping[str, "Variable"]]


@dataclass(frozen=True)
class Unusable:
    """Anything else: `what` completes 'x is ...'."""

    what: str


Variable = Matrix | Struct | Unusable

TEXT = Unusable("text, not numbers")
COMPLEX = Unusable("complex, and only real numbers are allowed")
CELL_ARRAY = Unusable("a cell array; save the matrix in it as a variable of its own")
STRUCT_ARRAY = Unusable("an array of structs; save one of them as a variable of its own")
NOT_NUMBERS = Unusable("not a matrix of numbers")


def matlab_object(class_name: str) -> Unusable:
    if class_name == "string":
        return TEXT
    export = "[A,B,C,D] = ssdata(sys); save('model.mat', 'A', 'B', 'C', 'D')"
    what = f"a MATLAB {class_name} object, which only MATLAB can read"
    return Unusable(f"{what}; save its numbers as plain matrices, for a model with {export}")


def choose(variables: Mapping[str, Variable], name: str, source: str) -> Array:
    """The matrix with the dotted `name`. With no name, the only matrix in the file."""
    path: list[str] = []
    found: Variable = Struct(lambda: variables)
    # NumPy archives allow dots within a name.
    wanted = [name] if name in variables else name.split(".") if name else []
    while isinstance(found, Struct):
        fields = found.fields()
        if wanted and wanted[0] not in fields:
            cause = f"has no {'field' if path else 'variable'} {wanted[0]!r}; it holds {_listing(fields)}"
            raise InputError("", f"{_place(source, path)} {cause}{_near(wanted[0], fields, path)}")
        if not wanted and name:
            raise _name_one(fields, source, path)
        path.append(wanted.pop(0) if wanted else _only(fields, source, path))
        found = fields[path[-1]]
    place = _place(source, path)
    if isinstance(found, Unusable):
        raise InputError("", f"{place} is {found.what}")
    if wanted:
        raise InputError("", f"{place} is a matrix, so it has no field {wanted[0]!r}")
    return load(found, place)


def load(matrix: Matrix, place: str) -> Array:
    if 0 in matrix.shape:
        raise InputError("", f"{place} is empty")
    if len(matrix.shape) > 2:
        raise InputError("", f"{place} has {len(matrix.shape)} dimensions, but a matrix has two")
    check_entries(matrix.shape, place)
    raw = matrix.load()
    if np.iscomplexobj(raw):
        raise InputError("", f"{place} is {COMPLEX.what}")
    if hasattr(raw, "toarray"):
        # Unchecked, the indices of a damaged file make SciPy write outside the array.
        if hasattr(raw, "check_format"):
            raw.check_format(full_check=True)
        raw = raw.toarray()
    array = np.array(raw, dtype=float, order="C").reshape(matrix.shape or (1, 1))
    if np.isnan(array).any():
        first = np.argwhere(np.isnan(array))[0] + 1
        where = f"row {first[0]}, column {first[1]}" if array.ndim == 2 else f"entry {first[0]}"
        raise InputError("", f"{place} has NaN at {where}")
    return array


def _only(fields: Mapping[str, Variable], source: str, path: list[str]) -> str:
    names = [name for name, variable in fields.items() if variable is not TEXT] or list(fields)
    if len(names) != 1:
        raise _name_one(fields, source, path)
    return names[0]


def _name_one(fields: Mapping[str, Variable], source: str, path: list[str]) -> InputError:
    cause = f"{_place(source, path)} {'is a struct that ' if path else ''}holds {_listing(fields)}"
    if not fields:
        return InputError("", cause)
    example = next((name for name, field in fields.items() if isinstance(field, Matrix)), next(iter(fields)))
    return InputError("", f"{cause}; name one after a colon, as in ':{'.'.join([*path, example])}'")


def _near(wanted: str, fields: Mapping[str, Variable], path: list[str]) -> str:
    if near := suggestion(wanted, fields):
        return near
    for name, field in fields.items():
        if isinstance(field, Struct):
            return f"; a field of a struct is named as in ':{'.'.join([*path, name, wanted])}'"
        if isinstance(field, Unusable) and "ssdata" in field.what:
            return f"; {name} is {field.what}"
    return ""


def _place(source: str, path: list[str]) -> str:
    return f"{source}:{'.'.join(path)}" if path else source


def _listing(fields: Mapping[str, Variable]) -> str:
    names = list(fields)
    more = f" and {len(names) - 20} more" if len(names) > 20 else ""
    return ", ".join(names[:20]) + more if names else "nothing"
