"""A first attained value: random points, then ascent along the pieces. It proves nothing."""

from __future__ import annotations

import numpy as np

from verify.arrays import Array, nonzero
from verify.deadline import Deadline
from verify.engines.problem import Findings, Goal
from verify.errors import NumericalTrouble, SolverError
from verify.solvers.lp import LinearProgram

MAX_CLIMB = 40


def sample(findings: Findings, number: int, deadline: Deadline) -> None:
    """Replay seeded random points, and keep the completed runs in `findings.runs`."""
    domain = findings.problem.domain
    rng = np.random.default_rng(len(findings.runs))
    for s in [domain.centre, *domain.sample(rng, number if domain.dimension else 0)]:
        if (signals := findings.replay(s)) is not None:
            findings.runs.append(signals)
        deadline.check()


def ascend(findings: Findings, goal: Goal, starts: int, deadline: Deadline) -> None:
    """Climb from the best sampled runs."""
    if findings.runs and findings.problem.domain.dimension:
        order = np.argsort(-goal.objective(np.array(findings.runs)))
        for index in order[:starts]:
            climb(findings, goal, findings.runs[index], deadline)


def climb(findings: Findings, goal: Goal, signals: Array, deadline: Deadline) -> None:
    """Go to the best point of the present piece, step over its edge, and repeat while that gains."""
    problem, domain = findings.problem, findings.problem.domain
    best, idle = -np.inf, 0
    for _ in range(MAX_CLIMB):
        deadline.check()
        point = signals[: problem.graph.inputs]
        s = domain.coordinates(point)
        try:
            piece = problem.graph.piece(point)
            if piece is None:
                return
            slope = goal.objective.gradient(signals) @ piece.law.of(domain.lift).matrix
            rows = piece.rows.of(domain.lift)
            rows = rows[
                np.abs(rows.matrix).sum(axis=1) + rows.offset > 1e-12 * nonzero(piece.terms(np.abs(point)))
            ]
            program = LinearProgram.over(
                np.vstack([rows.matrix, domain.H]), np.append(-rows.offset, domain.h), 1
            )
            if not np.isfinite(program.maximise(slope)):
                return
        except (NumericalTrouble, SolverError):
            return
        top = program.solution()
        value = float(goal.objective(piece.law(domain.lift(top))))
        findings.approach(goal, value, top, s)
        idle = 0 if value > best + goal.tolerance else idle + 1
        best = max(best, value)
        beyond = findings.replay(top + 1e-3 * 10**idle * slope / (np.abs(slope).max() or 1))
        if beyond is None or idle > 2:
            return
        signals = beyond
