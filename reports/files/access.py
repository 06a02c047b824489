"""Opening a user's file, with one message for each way in which that fails."""

import difflib
import os
import stat
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path

from reports.files.limits import MAX_FILE_BYTES, size_in_words
from verify.errors import InputError


def read_bytes(path: Path, limit: int = MAX_FILE_BYTES) -> bytes:
    check_file(path, limit)
    try:
        return path.read_bytes()
    except OSError as error:
        raise _unreadable(path, error) from None


def check_file(path: Path, limit: int = MAX_FILE_BYTES) -> None:
    """Refuse anything but a regular file of at most `limit` bytes; a pipe or device may never end."""
    try:
        status = path.stat()
    except (FileNotFoundError, NotADirectoryError):
        raise InputError("", f"{path} does not exist{_near_path(path)}") from None
    except OSError as error:
        raise _unreadable(path, error) from None
    except ValueError:
        raise InputError("", f"{str(path)!r} is not a valid file name") from None
    if stat.S_ISDIR(status.st_mode):
        raise InputError("", f"{path} is a folder, not a file")
    if not stat.S_ISREG(status.st_mode):
        raise InputError("", f"{path} is not a regular file")
    if status.st_size > limit:
        sizes = f"{size_in_words(status.st_size)}, and the limit is {size_in_words(limit)}"
        raise InputError("", f"{path} is too large: {sizes}")


@contextmanager
def parsing(path: Path, kind: str) -> Iterator[None]:
    """Turn any failure of a binary parser into one message: on damaged files they raise every type."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            yield
    except InputError:
        raise
    except Exception as error:
        raise InputError("", f"{path} is damaged, cut short or not {kind}; save it again") from error


def suggestion(wanted: str, names: Iterable[str]) -> str:
    """A clause that offers the name nearest to `wanted`, or nothing."""
    near = _nearest(wanted, names)
    return f"; did you mean {near!r}?" if near else ""


def _nearest(wanted: str, names: Iterable[str]) -> str | None:
    folded = {name.casefold(): name for name in sorted(names)}
    matches = difflib.get_close_matches(wanted.casefold(), folded, n=1)
    return folded[matches[0]] if matches else None


def _near_path(path: Path) -> str:
    missing = path
    while not os.path.exists(missing.parent) and missing.parent != missing:
        missing = missing.parent
    try:
        near = _nearest(missing.name, os.listdir(missing.parent))
    except OSError:
        return ""
    return f"; did you mean '{Path(near) / path.relative_to(missing)}'?" if near else ""


def _unreadable(path: Path, error: OSError) -> InputError:
    if isinstance(error, PermissionError):
        return InputError("", f"{path} cannot be read: permission denied, or another program has locked it")
    return InputError("", f"{path} cannot be read: {error.strerror}")
