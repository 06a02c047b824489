"""Writing a file so that a reader, or a crash, finds either the old text or all of the new."""

import os
import uuid
from pathlib import Path


def write_atomically(path: Path, text: str) -> None:
    """Write `text` as UTF-8. A failure raises OSError, naming `path`, and leaves the folder as it was."""
    data = text.encode("utf-8")
    # The tempfile module would make the file private to its owner; open() follows the umask.
    temporary = path.parent / f".{uuid.uuid4().hex}.tmp"
    try:
        file = temporary.open("xb")
        try:
            with file:
                file.write(data)
                file.flush()
                os.fsync(file.fileno())
            os.replace(temporary, path)
        finally:
            temporary.unlink(missing_ok=True)
    except OSError as error:
        raise OSError(error.errno, error.strerror, str(path)) from None
