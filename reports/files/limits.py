"""How much is read. Both limits are checked before the data is loaded."""

import math
from collections.abc import Sequence

from verify.errors import InputError

MEGABYTE = 2**20
MAX_FILE_BYTES = 64 * MEGABYTE
MAX_ENTRIES = 4_000_000
# A compressed MATLAB struct is unpacked whole to reach one of its fields.
MAX_UNPACKED_BYTES = 256 * MEGABYTE


def check_entries(shape: Sequence[int], place: str) -> None:
    if math.prod(int(size) for size in shape) > MAX_ENTRIES:
        size = " by ".join(map(str, shape))
        raise InputError("", f"{place} is too large: {size} entries, and the limit is {MAX_ENTRIES:,}")


def size_in_words(size: int) -> str:
    return f"{size / MEGABYTE:.4g} MB" if size >= MEGABYTE else f"{size} bytes"
