"""Branch and bound on HiGHS's simplex method.

Branching sets one member of a pair to zero, so no multiplier leaks past a nearly integral binary,
and a pair needs no M. No status is taken on trust: each bound is recomputed from the dual solution,
and each "infeasible" from the dual ray.
"""

from __future__ import annotations

import math

import numpy as np

from verify.arrays import Array
from verify.deadline import Deadline
from verify.solvers.interface import Branch, Judge, Milp, Tree
from verify.solvers.lp import accepted, add_rows, new_highs
from verify.tolerances import SOLVER

SLICE = 600
TRIALS_TO_TRUST = 1
TRIALS_AT_A_NODE = 6


class Highs:
    needs_big_m = False

    def explore(self, milp: Milp, tree: Tree, judge: Judge, deadline: Deadline) -> None:
        Brancher(milp).explore(tree, judge, deadline, SLICE)


class Brancher:
    def __init__(self, milp: Milp) -> None:
        self.milp, self.rows = milp, milp.relaxed_rows()
        self.highs = new_highs(
            milp.lower,
            milp.upper,
            presolve="off",
            simplex_scale_strategy=0,
            simplex_dual_edge_weight_strategy=1,
            primal_feasibility_tolerance=SOLVER / 10,
            dual_feasibility_tolerance=SOLVER / 10,
        )
        add_rows(self.highs, self.rows)
        self.highs.setMinimize()  # of the negated cost: only then does HiGHS stop at a cutoff
        self.solved = 0
        self._row_of_entry = self.rows.row_of_entry()
        self._members = milp.pairs.ravel().astype(np.int32)
        self._zeros = np.zeros(len(self._members))
        self._cost, self._scale, self._constant = np.zeros(0), 1.0, 0.0

    def explore(self, tree: Tree, judge: Judge, deadline: Deadline, budget: float) -> None:
        """Depth first from the best open branch, for about `budget` linear programs."""
        self._scale, self._constant = np.abs(tree.cost).max(initial=0.0) or 1.0, tree.constant
        self._cost = tree.cost / self._scale  # HiGHS takes small costs for zero
        self.highs.changeColsCost(len(self._cost), np.arange(len(self._cost), dtype=np.int32), -self._cost)
        if not tree.history.size:
            tree.history = np.zeros((len(self.milp.pairs), 3))
        tree.open.sort(key=lambda branch: branch.bound)
        stop = self.solved + budget
        while tree.open and self.solved < stop and deadline.left:
            branch = tree.open.pop()
            if branch.relaxed is None and branch.bound > judge.cutoff:
                self._relax(branch, judge.cutoff)
            if branch.bound <= judge.cutoff:
                tree.closed = max(tree.closed, branch.bound)
                continue
            children = self._divide(tree, branch, judge)
            if not children:
                tree.closed = max(tree.closed, branch.bound)
            tree.open += sorted(children, key=lambda child: child.bound)

    def _divide(self, tree: Tree, branch: Branch, judge: Judge) -> list[Branch]:
        undecided = branch.undecided
        if branch.relaxed is None:  # no finite optimum: any pair will do
            return [branch.child(pair, side) for pair in np.flatnonzero(undecided)[:1] for side in (0, 1)]
        values = branch.relaxed[self.milp.pairs]
        broken = undecided & (values.min(axis=1, initial=1.0) > SOLVER / 10)
        if not broken.any():
            return judge(branch, branch.relaxed)

        # Choose the pair by how far zeroing each member has lowered the bound before, trying out new ones.
        history, tried = tree.history, {}
        values = np.minimum(values, 1.0)
        room = branch.bound - judge.cutoff if math.isfinite(judge.cutoff) else self._scale
        room = room if math.isfinite(room) else self._scale

        def attempt(pair: int) -> tuple[list[Branch], Array]:
            children = [self._relax(branch.child(pair, side), judge.cutoff) for side in (0, 1)]
            drops = np.array([min(branch.bound - c.bound, room) if c.bound < math.inf else 0 for c in children])
            history[pair] += (*(drops / np.maximum(values[pair], 1e-3)), 1)
            return children, drops

        expected = history[:, :2] / np.maximum(history[:, 2:], 1) * values
        fresh = np.flatnonzero(broken & (history[:, 2] < TRIALS_TO_TRUST))
        for pair in fresh[np.argsort(history[fresh, 2] - values[fresh].prod(axis=1))][:TRIALS_AT_A_NODE]:
            tried[pair], expected[pair] = attempt(pair)
            if expected[pair].min() >= room:
                return tried[pair]
        best = int(np.where(broken, (expected + 1e-3 * room).prod(axis=1), -1).argmax())
        return tried.get(best) or attempt(best)[0]

    def _relax(self, branch: Branch, cutoff: float) -> Branch:
        """Lower the branch's bound to that of its relaxation, if that can be checked."""
        highs, upper = self.highs, self.milp.upper_with(branch.zeroed)
        members = self._members
        accepted(highs.changeColsBounds(len(members), members, self._zeros, upper[members]), "a branch")
        self.solved += 1
        level = (cutoff - self._constant) / self._scale
        for retry in range(4):
            # The dual simplex method may stop as soon as the branch is seen to be below the cutoff.
            early = not retry and math.isfinite(level)
            highs.setOptionValue("objective_bound", 1e-6 - level if early else math.inf)
            if retry > 1:
                highs.clearSolver()
                highs.setOptionValue("simplex_scale_strategy", 2 * (retry == 2))
            highs.run()
            status = highs.getModelStatus().name
            if status in ("kOptimal", "kObjectiveBound"):
                solution = highs.getSolution()
                bound = self._dual_bound(self._cost, -np.array(solution.row_dual), upper)
                branch.bound = min(branch.bound, bound * self._scale + self._constant)
                if status == "kOptimal":
                    branch.relaxed = np.array(solution.col_value)
                if bound <= level or (status == "kOptimal" and bound <= 100 * SOLVER - highs.getObjectiveValue()):
                    break
            elif status == "kInfeasible" and self._proves_infeasible(upper):
                branch.bound = -math.inf
                break
            elif status == "kUnbounded":
                break
        return branch

    def _proves_infeasible(self, upper: Array) -> bool:
        _, exists, ray = self.highs.getDualRay()
        if not exists or not ray.any():
            return False
        ray = ray / np.abs(ray).max()
        return any(self._dual_bound(0 * self._cost, sign * ray, upper) < -1e-13 for sign in (-1, 1))

    def _dual_bound(self, cost: Array, duals: Array, upper: Array) -> float:
        """For any y, c'x = y'Mx + (c - M'y)'x, and each term is bounded by the row's or the variable's bounds."""
        rows = self.rows
        sides = np.where(duals > 0, rows.upper, rows.lower)
        usable = np.isfinite(sides)
        duals = duals * usable
        reduced = cost - np.bincount(rows.columns, rows.values * duals[self._row_of_entry], len(cost))
        ends = np.where(reduced > 0, upper, self.milp.lower)
        finite = np.isfinite(ends)
        if np.abs(reduced[~finite]).max(initial=0.0) > SOLVER / 10:
            return math.inf
        bound = float(duals[usable] @ sides[usable] + reduced[finite] @ ends[finite])
        return math.inf if math.isnan(bound) else bound
