"""Polytopes held as vertices, and cut without solving any linear program."""

from __future__ import annotations

from collections.abc import Iterator
from functools import cache
from itertools import product

import numpy as np

from verify.arrays import Array
from verify.errors import Unfinished

MAX_VERTICES = 100_000


class Cell:
    """A polytope whose vertices each carry a row of values that are affine on it.

    Cuts interpolate the whole row. So a cell keeps full precision in the latest state even after
    unstable dynamics have made it thinner than rounding in the first.

    A cut never counts a vertex as lying on the plane. The polytope therefore stays simple: each vertex
    is on exactly `dimension` facets (a bit each in `facets`), and an edge joins two that share all but
    one. Vertices may coincide, and a cell may be flat; no vertex is ever lost.
    """

    __slots__ = ("dimension", "facets", "values")

    def __init__(self, values: Array, facets: list[int], dimension: int) -> None:
        self.values, self.facets, self.dimension = values, facets, dimension

    @staticmethod
    def cube(dimension: int) -> Cell:
        """[-1, 1] in each coordinate."""
        corners = list(product((0, 1), repeat=dimension))
        facets = [sum(1 << (2 * axis + side) for axis, side in enumerate(corner)) for corner in corners]
        return Cell(np.array(corners, dtype=float).reshape(len(corners), dimension) * 2 - 1, facets, dimension)

    def carrying(self, values: Array) -> Cell:
        return Cell(values, self.facets, self.dimension)

    def weights(self) -> Array:
        """Convex weights for an inner point that no symmetry puts on a boundary."""
        return _uneven(len(self.facets))

    def split(self, side: Array, noise: float = 0.0) -> tuple[Cell | None, Cell | None]:
        """The parts where an affine function, given at the vertices, is <= 0 and where it is >= 0.

        Values within `noise` count as zero. Left to rounding, vertices on the plane would fall on both sides
        in patterns that no polytope has, and multiply.
        """
        inside: list[int] = []
        outside: list[int] = []
        values = side.tolist()
        noise += 1e-14 * (max(values) - min(values))
        for vertex, value in enumerate(values):
            (outside if value > noise else inside).append(vertex)
        if not outside or not inside:
            return (None, self) if outside else (self, None)
        facets, used = self.facets, 0
        for mask in facets:
            used |= mask
        plane = ~used & (used + 1)
        near, far = self._edges(inside, outside)
        if len(near) > MAX_VERTICES:
            raise Unfinished("a piece has too many vertices for the region engine")
        start, at_start = self.values.take(near, axis=0), side.take(near)
        share = np.maximum(at_start / (at_start - side.take(far)), 0)
        crossings = start + share[:, None] * (self.values.take(far, axis=0) - start)
        on_plane = [facets[i] & facets[j] | plane for i, j in zip(near, far, strict=True)]
        first, second = (
            Cell(
                np.concatenate((self.values.take(kept, axis=0), crossings)),
                [facets[vertex] for vertex in kept] + on_plane,
                self.dimension,
            )
            for kept in (inside, outside)
        )
        return first, second

    def _edges(self, inside: list[int], outside: list[int]) -> tuple[list[int], list[int]]:
        facets, shared = self.facets, self.dimension - 1
        if len(inside) * len(outside) < 4 * self.dimension * len(facets):
            pairs = [(i, j) for i in inside for j in outside if (facets[i] & facets[j]).bit_count() >= shared]
        else:
            ends: dict[int, list[int]] = {}
            for j in outside:
                for bit in bits(facets[j]):
                    ends.setdefault(facets[j] ^ bit, []).append(j)
            pairs = [(i, j) for i in inside for bit in bits(facets[i]) for j in ends.get(facets[i] ^ bit, ())]
        return [i for i, _ in pairs], [j for _, j in pairs]

    def within(self, H: Array, h: Array, tolerance: float = 0.0) -> Cell | None:
        """The part where H values <= h, skipping rows that no vertex breaks by more than `tolerance`."""
        cell: Cell | None = self
        waiting = np.ones(len(h), dtype=bool)
        while cell is not None and waiting.any():
            excess = cell.values[:, : H.shape[1]] @ H.T - h
            worst = np.where(waiting, excess.max(axis=0), -np.inf)
            row = int(worst.argmax())
            if worst[row] <= tolerance:
                break
            waiting[row] = False
            # A cell that only touches the plane keeps the face that does.
            cell = cell.split(excess[:, row] - (tolerance if excess[:, row].min() > -tolerance else 0))[0]
        return cell

    def times(self, other: Cell) -> Cell:
        """The Cartesian product."""
        shift = max(self.facets).bit_length()
        values = np.hstack(
            [np.repeat(self.values, len(other.facets), axis=0), np.tile(other.values, (len(self.facets), 1))]
        )
        facets = [mine | theirs << shift for mine in self.facets for theirs in other.facets]
        return Cell(values, facets, self.dimension + other.dimension)


def bits(mask: int) -> Iterator[int]:
    while mask:
        bit = mask & -mask
        yield bit
        mask ^= bit


@cache
def _uneven(size: int) -> Array:
    weights = 1 + np.sqrt(np.arange(size) + np.pi) % 1 / 2
    return np.asarray(weights / weights.sum())
