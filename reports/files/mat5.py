"""MAT-files of versions 5 to 7.

SciPy cannot list a file that holds an object such as `ss`, does not tell the size of a field before
it has loaded the whole struct, and trusts the type codes of a damaged file. So the headers are
walked here, and SciPy is given one checked matrix to decode.
"""

import io
import struct
import zlib
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from itertools import islice
from typing import Any

from reports.files.limits import MAX_UNPACKED_BYTES, size_in_words
from reports.files.variables import (
    CELL_ARRAY,
    COMPLEX,
    NOT_NUMBERS,
    STRUCT_ARRAY,
    TEXT,
    Matrix,
    Struct,
    Variable,
    matlab_object,
)
from verify.errors import InputError

_HEADER_BYTES = 128
_PEEK_BYTES = 4096
# Types of data element.
_INT8, _MATRIX, _COMPRESSED = 1, 14, 15
_NUMERIC_TYPES = {1, 2, 3, 4, 5, 6, 7, 9, 12, 13}
# Classes of array.
_CELL, _STRUCT, _OBJECT, _CHAR, _SPARSE, _OPAQUE = 1, 2, 3, 4, 5, 17
_NUMERIC_CLASSES = range(5, 16)
_COMPLEX_FLAG = 0x800


def variables(data: bytes, source: str) -> dict[str, Variable]:
    order = {b"IM": "<", b"MI": ">"}[data[126:_HEADER_BYTES]]
    return _Reader(data[:_HEADER_BYTES], order, source).variables(memoryview(data)[_HEADER_BYTES:])


@dataclass(frozen=True)
class _Reader:
    header: bytes
    order: str
    source: str

    def variables(self, data: memoryview) -> dict[str, Variable]:
        found = {}
        for kind, body in self._elements(data):
            if kind == _COMPRESSED:
                start = memoryview(zlib.decompressobj().decompress(body, _PEEK_BYTES))[8:]
                name, variable = self._describe(start, partial(self._unpack, body))
            elif kind == _MATRIX:
                name, variable = self._describe(body, body.toreadonly)
            else:
                raise ValueError("not an array")
            # The data of objects sits in a last variable that has no name.
            if name:
                found[name] = variable
        return found

    def _elements(self, data: memoryview) -> Iterator[tuple[int, memoryview]]:
        position = 0
        while position < len(data):
            kind, size = struct.unpack_from(f"{self.order}II", data, position)
            if kind >> 16:
                # Up to four bytes share eight with their tag.
                kind, size, start, step = kind & 0xFFFF, kind >> 16, position + 4, 8
            else:
                start, step = position + 8, 8 + size + (0 if kind == _COMPRESSED else -size % 8)
            if start + size > min(len(data), position + step):
                raise ValueError("an element is cut short")
            yield kind, data[start : start + size]
            position += step

    def _unpack(self, packed: memoryview) -> memoryview:
        (size,) = self._integers(memoryview(zlib.decompressobj().decompress(packed, 8))[4:])
        if size > MAX_UNPACKED_BYTES:
            sizes = f"{size_in_words(size)}, and the limit is {size_in_words(MAX_UNPACKED_BYTES)}"
            cause = f"the variable unpacks to {sizes}; save the matrix as a variable of its own"
            raise InputError("", f"{self.source} is too large: {cause}")
        stream = zlib.decompressobj()
        data = stream.decompress(packed, size + 16)
        # Some writers leave the stream unfinished, so its length is checked instead of its end.
        if len(data) != size + 8:
            raise ValueError("a variable has the wrong length")
        return memoryview(data)[8:]

    def _integers(self, data: memoryview) -> tuple[int, ...]:
        return struct.unpack(f"{self.order}{len(data) // 4}I", data)

    def _describe(self, start: memoryview, whole: Callable[[], memoryview]) -> tuple[str, Variable]:
        """An array's name and kind from its `start`; `whole` gives all of it when it is needed."""
        if not start:
            return "", Matrix((0, 0), list)
        parts = (body for _, body in self._elements(start))
        flags = self._integers(next(parts))[0]
        array_class = flags & 0xFF
        if array_class == _OPAQUE:
            name, _, class_name = map(_name, islice(parts, 3))
            return name, matlab_object(class_name)
        shape, name = self._integers(next(parts)), _name(next(parts))
        if array_class == _OBJECT:
            return name, matlab_object(_name(next(parts)))
        if array_class == _STRUCT:
            return name, Struct(lambda: self._fields(whole())) if shape == (1, 1) else STRUCT_ARRAY
        if array_class not in _NUMERIC_CLASSES:
            return name, {_CELL: CELL_ARRAY, _CHAR: TEXT}.get(array_class, NOT_NUMBERS)
        if flags & _COMPLEX_FLAG:
            return name, COMPLEX
        return name, Matrix(shape, lambda: self._values(whole(), array_class))

    def _fields(self, array: memoryview) -> dict[str, Variable]:
        _, _, _, width, names, *values = (body for _, body in self._elements(array))
        (step,) = self._integers(width)
        return {
            _name(names[index * step : (index + 1) * step]): self._describe(value, value.toreadonly)[1]
            for index, value in enumerate(values)
        }

    def _values(self, array: memoryview, array_class: int) -> Any:
        from scipy.io import loadmat

        flags, shape, _, *data = self._elements(array)
        if len(flags[1]) != 8 or len(data) != (3 if array_class == _SPARSE else 1):
            raise ValueError("an array has the wrong parts")
        if any(kind not in _NUMERIC_TYPES for kind, _ in data):
            raise ValueError("an array has an unknown type")
        body = b"".join(self._pack(*part) for part in (flags, shape, (_INT8, memoryview(b"x")), *data))
        return loadmat(io.BytesIO(self.header + self._pack(_MATRIX, body)))["x"]

    def _pack(self, kind: int, body: bytes | memoryview) -> bytes:
        return struct.pack(f"{self.order}II", kind, len(body)) + bytes(body) + bytes(-len(body) % 8)


def _name(data: memoryview) -> str:
    return bytes(data).partition(b"\0")[0].decode("utf-8", errors="replace")
