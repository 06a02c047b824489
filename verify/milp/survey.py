"""Guessing from runs which rows of a QP become active, and how large their multipliers get. It proves nothing."""

from __future__ import annotations

import numpy as np

from verify.arrays import Array, Indices
from verify.blocks.affine import Affine
from verify.blocks.block import Wall
from verify.blocks.qp import QP
from verify.milp.conditions import Bounds
from verify.milp.encoder import Encoder

SAMPLES = 60
HEADROOM = 1.4
# A guess is not worth proving unless it is this many times tighter than the bound already known.
WORTHWHILE = 3.0
MAX_MISSES = 4
BISECTIONS = 8


class Survey:
    """`top` has, for each row, the greatest multiplier seen, or minus the least slack if it was never active."""

    def __init__(self, qp: QP, encoder: Encoder, known: Bounds) -> None:
        self.qp, self.encoder, self.known = qp, encoder, known
        self.top = np.full(len(qp.A), -np.inf)
        self.meets_edge = False
        self._misses = np.zeros(len(qp.A))
        self._best: dict[int, tuple[Array, Affine]] = {}
        self._feasible: dict[bytes, bool] = {}

    def run(self) -> bool:
        """Run samples, and climb on each row. False if no run gets through this QP."""
        domain = self.encoder.problem.domain
        for s in [domain.centre, *domain.sample(np.random.default_rng(0), SAMPLES)]:
            self._visit(s)
        for row in np.flatnonzero(self.known.kept) if self._best else ():
            self._climb(int(row))
        return bool(self._best)

    @property
    def _floor(self) -> float:
        usual = float(np.median(self.top[self.top > 0])) if (self.top > 0).any() else 0.0
        return 0.02 * max(usual, self.known.size)

    def guess(self, mirror: Indices | None) -> Bounds:
        """With `mirror`, each row gets the same guess as its mirror image."""
        known, top, conceded = self.known, self.top, self._misses > MAX_MISSES
        if mirror is not None:
            top, conceded = np.maximum(top, top[mirror]), conceded | conceded[mirror]
        kept = known.kept & ((top > -self._floor) | conceded)
        multiplier = HEADROOM * np.maximum(top, 0) + 2 * self._floor
        loose = conceded | (known.multiplier <= WORTHWHILE * multiplier) | self.meets_edge
        watched = known.kept & ~kept & self.meets_edge
        return known.with_(kept=kept, multiplier=np.where(loose, known.multiplier, multiplier), watched=watched)

    def correct(self, row: int, s: Array | None) -> None:
        """The claim on this row failed at s, or could not be decided."""
        before = self.top[row]
        if s is not None:
            self._visit(s)
            self._climb(row)
        if s is None or self.top[row] <= before or self.meets_edge:
            self._misses[row] += 1 if s is not None else np.inf
            self.top[row] = max(2 * before, self.top[row], self._floor)
        # A multiplier that outgrows every guess is taken to have no bound.
        self.meets_edge |= bool(self._misses[row] > MAX_MISSES and np.isinf(self.known.multiplier[row]))

    def _climb(self, row: int) -> None:
        """Head for the corner that the row's slope points to, as far as the QP is feasible."""
        for _ in range(6):
            before, (inside, scores) = self.top[row], self._best[row]
            slope = scores.matrix[row]
            outside = np.where(np.abs(slope) > 1e-9 * np.abs(slope).max(initial=0.0), np.sign(slope), inside)
            for _ in range(0 if self._visit(outside) else BISECTIONS):
                middle = (inside + outside) / 2
                inside, outside = (middle, outside) if self._visit(middle) else (inside, middle)
            if self.top[row] <= before:
                break

    def _visit(self, s: Array) -> bool:
        """Whether the run from s gets through this QP."""
        domain = self.encoder.problem.domain
        self.encoder.effort.deadline.check()
        s = domain.coordinates(domain.point(s))
        if s.tobytes() not in self._feasible:
            self._feasible[s.tobytes()] = self._note(s)
        return self._feasible[s.tobytes()]

    def _note(self, s: Array) -> bool:
        qp, argument = self.qp, self.encoder.local_argument(s)
        if argument is None:
            return False
        answer = qp.solve(argument(s))
        if isinstance(answer, Wall):
            self.meets_edge = True
            return False
        room, active = qp.room.of(argument), answer.active
        inverse = np.linalg.pinv(qp.A[active])
        y = inverse @ room[active]
        scores = qp.A @ y - room
        scores.matrix[active], scores.offset[active] = (-(inverse.T @ y)).data()
        for row in np.flatnonzero(scores(s) > self.top):
            self._best[int(row)] = s, scores
        self.top = np.maximum(self.top, scores(s))
        return True
