"""A small store for results that several candidates share."""

from threading import Lock
from typing import Generic, TypeVar

Value = TypeVar("Value")


class Memo(Generic[Value]):
    """Keeps the `size` values last used. Keys are fingerprints of all that a value depends on."""

    def __init__(self, size: int) -> None:
        self._size = size
        self._values: dict[bytes, Value] = {}
        self._lock = Lock()

    def get(self, key: bytes) -> Value | None:
        with self._lock:
            if key in self._values:
                self._values[key] = self._values.pop(key)
            return self._values.get(key)

    def put(self, key: bytes, value: Value) -> None:
        with self._lock:
            self._values[key] = value
            while len(self._values) > self._size:
                del self._values[next(iter(self._values))]
