"""A time limit that every long loop checks."""

from __future__ import annotations

import math
import time
from dataclasses import dataclass

from verify.errors import OutOfTime


@dataclass(frozen=True)
class Deadline:
    """A moment on the wall clock, which unlike the monotonic clock means the same in another process."""

    end: float = math.inf

    @staticmethod
    def after(seconds: float) -> Deadline:
        return Deadline(time.time() + seconds)

    def sooner(self, seconds: float) -> Deadline:
        return Deadline(min(self.end, time.time() + seconds))

    @property
    def left(self) -> float:
        return max(0.0, self.end - time.time())

    def check(self) -> None:
        if time.time() > self.end:
            raise OutOfTime("the time limit was reached")
