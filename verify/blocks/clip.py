"""Saturation and ReLU."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from verify.arrays import Array
from verify.blocks.affine import Affine
from verify.blocks.block import Piece

if TYPE_CHECKING:
    from verify.milp.encoder import Encoder


@dataclass(frozen=True, eq=False)
class Clip:
    """z -> min(max(z, lower), upper), entry by entry. Either end may be infinite."""

    lower: Array
    upper: Array

    total = True

    @property
    def size(self) -> int:
        return len(self.lower)

    def evaluate(self, z: Array) -> Array:
        return np.minimum(np.maximum(z, self.lower), self.upper)

    def piece(self, z: Array) -> Piece:
        below, above = z < self.lower, z > self.upper
        free = ~(below | above)
        law = Affine(np.diag(free.astype(float)), np.where(free, 0.0, self.evaluate(z)))
        floor = np.where(above, self.upper, np.where(below, -np.inf, self.lower))
        ceiling = np.where(below, self.lower, np.where(above, np.inf, self.upper))
        identity = np.eye(self.size)
        rows = Affine(np.vstack([identity, -identity]), np.concatenate([-ceiling, floor]))
        rows = rows[np.isfinite(rows.offset)]
        return Piece(below.tobytes() + above.tobytes(), law, rows, abs(rows))

    def encode(self, encoder: Encoder, z: Affine) -> Affine:
        """clip(z) = z + max(lower - z, 0) - max(z - upper, 0), with one binary for each end in reach."""
        least, most = encoder.exact_range(z)
        under = _ramp(encoder, -z, -self.lower, -most, -least)
        over = _ramp(encoder, z, self.upper, least, most)
        value = z + under - over
        # Implied by the binaries, but not by their relaxation.
        encoder.model.require(value, self.evaluate(least), self.evaluate(most))
        return value

    def restrict(self, encoder: Encoder, z: Affine) -> None:
        return None

    def violation(self, encoder: Encoder, z: Affine) -> Affine:
        return Affine.stack([])

    def is_odd(self) -> bool:
        return bool((self.lower == -self.upper).all())

    def data(self) -> tuple[Array, ...]:
        return self.lower, self.upper


def _ramp(encoder: Encoder, z: Affine, knee: Array, least: Array, most: Array) -> Affine:
    """max(z - knee, 0) for least <= z <= most: the part above the knee or the part below it is zero."""
    model, identity = encoder.model, np.eye(z.size)
    passed, either = least >= knee, (least < knee) & (most > knee)
    above = model.variables(np.zeros(either.sum()), (most - knee)[either])
    below = above - z[either] + knee[either]
    model.complementary(above, (most - knee)[either], below, (knee - least)[either])
    return identity[:, passed] @ (z[passed] - knee[passed]) + identity[:, either] @ above
