"""Tables of affine laws."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from verify.arrays import Array
from verify.blocks.affine import Affine
from verify.blocks.block import Piece, Wall
from verify.tolerances import FEASIBILITY, PIECE, TIE

if TYPE_CHECKING:
    from verify.milp.encoder import Encoder


class Lookup:
    """z -> laws[i](z) for the entry i whose score, the largest row of scores[i](z), is least.

    The first entry wins a tie: each score carries a bias that grows with i. Scores must be of order one.

    With a `domain`, the value exists only where domain(z) <= 0. The cells scores[i](z) <= 0 must
    then tile the domain, and the laws must agree where cells meet.
    """

    def __init__(self, scores: Sequence[Affine], laws: Sequence[Affine], domain: Affine | None = None) -> None:
        self.laws = tuple(laws)
        self.domain = domain
        self.rows = Affine.stack(scores)
        self.entry = np.repeat(np.arange(len(scores)), [score.size for score in scores])
        self.starts = np.searchsorted(self.entry, np.arange(len(scores)))
        self.ends = np.append(self.starts[1:], len(self.entry))
        self.size = laws[0].size
        self.total = domain is None
        bias = min(TIE, 1e3 * TIE / len(scores)) * self.entry
        self._biased = self.rows + bias if domain is None else self.rows
        self._cells: dict[int, Piece] = {}

    def score(self, entry: int) -> Affine:
        return self.rows[self.starts[entry] : self.ends[entry]]

    def locate(self, z: Array) -> int:
        return int(np.maximum.reduceat(self._biased(z), self.starts).argmin())

    def values(self, points: Array) -> Array:
        """The value at each row of `points`, which are taken to be in the domain."""
        entries = np.maximum.reduceat(self._biased(points), self.starts, axis=1).argmin(axis=1)
        matrices, offsets = (np.array(part)[entries] for part in zip(*map(Affine.data, self.laws), strict=True))
        return np.asarray(np.einsum("pij,pj->pi", matrices, points) + offsets)

    def evaluate(self, z: Array) -> Array | None:
        return None if self._wall(z) else self.laws[self.locate(z)](z)

    def piece(self, z: Array) -> Piece | Wall:
        if self.domain is not None:
            return self._wall(z) or self._cell(self.locate(z))
        # With each entry's largest row fixed, the scores are affine and can be compared.
        values = self._biased(z)
        leaders = np.lexsort((-values, self.entry))[self.starts]
        winner = int(values[leaders].argmin())
        own = np.arange(self.starts[winner], self.ends[winner])
        lead = np.full(len(own) + len(leaders), leaders[winner])
        smaller = self._biased[np.concatenate([own, lead[len(own) :]])]
        larger = self._biased[np.concatenate([lead[: len(own)], leaders])]
        return Piece((winner, leaders.tobytes()), self.laws[winner], smaller - larger, abs(smaller) + abs(larger))

    def _wall(self, z: Array) -> Wall | None:
        if self.domain is None:
            return None
        outside = self.domain(z)
        return Wall(self.domain[[int(outside.argmax())]]) if outside.max() > FEASIBILITY else None

    def _cell(self, entry: int) -> Piece:
        if entry not in self._cells:
            rows = self.score(entry)
            self._cells[entry] = Piece(entry, self.laws[entry], rows, abs(rows) + 1.0, PIECE)
        return self._cells[entry]

    def encode(self, encoder: Encoder, z: Affine) -> Affine:
        from verify.milp.lookups import encode_lookup

        return encode_lookup(self, encoder, z)

    def restrict(self, encoder: Encoder, z: Affine) -> None:
        if self.domain is not None:
            encoder.model.require(self.domain.of(z), upper=0.0)

    def violation(self, encoder: Encoder, z: Affine) -> Affine:
        return Affine.stack([]) if self.domain is None else self.domain.of(z)

    def is_odd(self) -> bool:
        return False

    def data(self) -> tuple[Array, ...]:
        return self._data

    @cached_property
    def _data(self) -> tuple[Array, ...]:
        domain = () if self.domain is None else self.domain.data()
        return (*self.rows.data(), self.starts.astype(float), *Affine.stack(self.laws).data(), *domain)
