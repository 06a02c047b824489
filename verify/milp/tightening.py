"""Tight bounds on a QP's multipliers: guessed from runs, then proved.

Take the KKT conditions with the guessed bounds imposed, and with the rows never seen active left out.
Suppose that in this model no multiplier reaches its bound and no row left out becomes tight. The
parameters that the model holds then form a set that is closed, and open too, since solutions and bounded
multipliers move continuously. It holds the points run, so it is the whole of a connected set of parameters:
the guess is true, and the QP is feasible throughout. The proof is quick because it runs on the tight model.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from verify.arrays import Array, Mask
from verify.blocks.affine import Affine
from verify.blocks.block import Wall
from verify.blocks.qp import QP
from verify.deadline import Deadline
from verify.milp.conditions import Bounds, add_conditions, opposites
from verify.milp.encoder import Encoder
from verify.milp.model import Model
from verify.solvers.highs import Brancher
from verify.solvers.interface import Branch, Tree

SAMPLES = 60
HEADROOM = 1.4
# A guess is not worth proving unless it is this many times tighter than the bound already known.
WORTHWHILE = 3.0
PROGRAMS_FOR_A_BOUND = 20_000
MAX_REGUESSES = 60


def tightened(qp: QP, encoder: Encoder, room: Affine, known: Bounds) -> Bounds:
    """Bounds at least as tight as `known`."""
    base = encoder.model if encoder.connected else encoder.model.convex()
    seen = _Seen(qp, encoder, known)
    if not seen.survey():
        return known
    conceded = np.zeros(len(qp.A), dtype=bool)
    partner = opposites(qp)
    mirrored = encoder.problem.is_symmetric and encoder.connected and (partner >= 0).all()
    start = 0
    for _ in range(MAX_REGUESSES):
        if mirrored:
            seen.top, conceded = np.maximum(seen.top, seen.top[partner]), conceded | conceded[partner]
        guess = seen.guess(conceded)
        claims = known.kept & (~guess.kept | (guess.multiplier < known.multiplier))
        if mirrored and _is_mirrored(guess, partner):
            claims &= partner > np.arange(len(partner))
        model = base.copy()
        conditions = add_conditions(model, qp.A, room, guess)
        brancher, place = Brancher(model.milp()), np.cumsum(guess.kept) - 1
        for row in np.roll(np.arange(len(claims)), -start)[np.roll(claims, -start)]:
            if guess.kept[row]:
                measure = conditions.multiplier[[place[row]]] / guess.multiplier[row] - 1.0
            else:
                measure = (qp.A[[row]] @ conditions.y - room[[row]]) / known.size
            verdict = exceeds(brancher, model, measure, -1e-5, encoder.effort.deadline, PROGRAMS_FOR_A_BOUND)
            if verdict is not False:
                break
        else:
            return guess.with_(feasible=True)
        # The bounds proved so far leaned on this one, so all are proved again.
        before, start = seen.top[row], row
        if isinstance(verdict, np.ndarray) and not seen.follow(
            row, verdict[: encoder.problem.domain.dimension]
        ):
            return known
        if verdict is None or seen.top[row] <= before:
            seen.misses[row] += 1
            seen.top[row] = max(2 * before, seen.floor)
            if verdict is None or seen.misses[row] > 4:
                if not math.isfinite(known.multiplier[row]):
                    return known
                conceded[row] = True
    return known


def _is_mirrored(bounds: Bounds, partner: Array) -> bool:
    same = (np.allclose(each, each[partner], rtol=1e-7, atol=0) for each in (bounds.multiplier, bounds.slack))
    return bool((bounds.kept == bounds.kept[partner]).all()) and all(same)


class _Seen:
    """For each row, the greatest multiplier seen, or minus the least slack if it was never active."""

    def __init__(self, qp: QP, encoder: Encoder, known: Bounds) -> None:
        self.qp, self.encoder, self.known = qp, encoder, known
        self.top = np.full(len(qp.A), -np.inf)
        self.misses = np.zeros(len(qp.A))
        self._best: dict[int, tuple[Array, Affine]] = {}
        self._visited: set[bytes] = set()

    @property
    def floor(self) -> float:
        return max(
            0.02 * float(np.median(self.top[self.top > 0])) if (self.top > 0).any() else 0,
            0.02 * self.known.size,
        )

    def guess(self, conceded: Mask) -> Bounds:
        known = self.known
        multiplier = HEADROOM * np.maximum(self.top, 0) + 2 * self.floor
        kept = known.kept & ((self.top > -self.floor) | conceded)
        loose = conceded | (known.multiplier <= WORTHWHILE * multiplier)
        return known.with_(kept=kept, multiplier=np.where(loose, known.multiplier, multiplier))

    def survey(self) -> bool:
        """Run samples, and climb on each row. False if the QP is infeasible somewhere, or is never reached."""
        domain = self.encoder.problem.domain
        points = [domain.centre, *domain.sample(np.random.default_rng(0), SAMPLES)]
        if not all(self._visit(s) for s in points) or not self._best:
            return False
        return all(self._climb(int(row)) for row in np.flatnonzero(self.known.kept))

    def follow(self, row: int, s: Array) -> bool:
        return self._visit(s) and self._climb(row)

    def _climb(self, row: int) -> bool:
        """Head for the corner that the row's slope points to."""
        for _ in range(6):
            before, (s, scores) = self.top[row], self._best[row]
            slope = scores.matrix[row]
            corner = np.where(np.abs(slope) > 1e-9 * np.abs(slope).max(initial=0.0), np.sign(slope), s)
            if not self._visit(corner):
                return False
            if self.top[row] <= before:
                break
        return True

    def _visit(self, s: Array) -> bool:
        qp, domain = self.qp, self.encoder.problem.domain
        self.encoder.effort.deadline.check()
        s = domain.coordinates(domain.point(s))
        if s.tobytes() in self._visited:
            return True
        self._visited.add(s.tobytes())
        argument = self.encoder.local_argument(s)
        if argument is None:
            return True
        answer = qp.solve(argument(s))
        if isinstance(answer, Wall):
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


@dataclass
class _FirstAbove:
    cutoff: float
    found: Array | None = None

    def __call__(self, branch: Branch, x: Array) -> list[Branch]:
        self.found, self.cutoff = x, math.inf
        return []


def exceeds(
    brancher: Brancher,
    model: Model,
    measure: Affine,
    level: float,
    deadline: Deadline,
    budget: float = math.inf,
) -> Array | bool | None:
    """A solution with `measure` above `level`; False if there is proved to be none; None if undecided."""
    tree, judge = Tree(*model.objective(measure), [Branch.whole(brancher.milp)]), _FirstAbove(level)
    brancher.explore(tree, judge, deadline, budget)
    deadline.check()
    if judge.found is not None:
        return judge.found
    return False if tree.bound <= level else None
