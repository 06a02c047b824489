"""The QP to which every strictly convex QP reduces: minimise |y|^2 / 2 subject to A y <= d.

Rows of A have unit length, since DAQP silently drops short ones. No answer is taken on trust: a
solution must meet the KKT conditions, and infeasibility must come with a Farkas certificate.
"""

from dataclasses import dataclass

import daqp
import numpy as np

from verify.arrays import Array, Indices
from verify.errors import NumericalTrouble
from verify.tolerances import PIECE, ROUNDING


@dataclass(frozen=True)
class Optimum:
    """`ease` is how far the caller had to ease its limits to get it."""

    y: Array
    active: Indices
    ease: float = 0.0


@dataclass(frozen=True)
class Infeasible:
    """weights >= 0 with weights'A = 0 and weights'd < 0."""

    weights: Array


class LeastNorm:
    def __init__(self, A: Array) -> None:
        self.A = np.array(A, dtype=float, order="C")  # DAQP misreads strided or read-only arrays
        self._identity = np.eye(A.shape[1])
        self._zero = np.zeros(A.shape[1])

    def solve(self, d: Array, size: float = 1.0) -> Optimum | Infeasible:
        """Rows may be broken by the piece tolerance times `size`."""
        least = d.min(initial=0.0)
        if least >= -1e-200:  # dividing by less would overflow
            return Optimum(self._zero, np.zeros(0, dtype=np.intp))
        if not np.isfinite(least):
            raise NumericalTrouble("a controller was given a state that is not finite")
        scale, leeway = max(size, -least), PIECE * size
        y, _, flag, info = daqp.solve(
            self._identity, self._zero, self.A, d / scale, primal_tol=max(leeway / 10 / scale, ROUNDING)
        )
        multipliers = info["lam"] * scale
        if flag == 1 and self._is_optimal(d, y * scale, multipliers, leeway):
            return Optimum(y * scale, np.flatnonzero(multipliers))
        return self._solve_slowly(d, scale, leeway)

    def _is_optimal(self, d: Array, y: Array, multipliers: Array, leeway: float) -> bool:
        tolerance = leeway + ROUNDING * np.abs(y).sum()
        excess = self.A @ y - d
        return bool(
            np.where(multipliers != 0, np.abs(excess), excess).max() <= tolerance
            and multipliers.min() >= -tolerance
            and np.abs(y + multipliers @ self.A).max() <= tolerance + ROUNDING * multipliers.sum()
        )

    def _solve_slowly(self, d: Array, scale: float, leeway: float) -> Optimum | Infeasible:
        """By non-negative least squares (Lawson and Hanson), which does not square the condition number."""
        from scipy.optimize import nnls

        target = np.append(self._zero, 1.0)
        for stretch in (scale, scale * 1e4, scale * 1e8, -d.min(), scale * 1e-6):
            columns = np.vstack([-self.A.T, -d / stretch])
            lengths = np.linalg.norm(columns, axis=0)
            try:
                weights = nnls(columns / lengths, target, maxiter=30 * len(d) + 100)[0] / lengths
            except RuntimeError:
                continue
            active = np.flatnonzero(weights)
            answer = self._on_active_set(d, active, leeway) or self._certificate(d, active)
            if answer is not None:
                return answer
        raise NumericalTrouble("a controller's QP is too ill-conditioned to solve")

    def _on_active_set(self, d: Array, active: Indices, leeway: float) -> Optimum | None:
        if not 0 < len(active) <= self.A.shape[1]:
            return None
        basis, triangle = np.linalg.qr(self.A[active].T)
        if np.abs(np.diag(triangle)).min() < 1e-13:
            return None
        coordinates = np.linalg.solve(triangle.T, d[active])
        multipliers = np.zeros(len(d))
        multipliers[active] = -np.linalg.solve(triangle, coordinates)
        y = basis @ coordinates
        return Optimum(y, active) if self._is_optimal(d, y, multipliers, leeway) else None

    def _certificate(self, d: Array, active: Indices) -> Infeasible | None:
        """The rows that cannot hold together have one null vector, which is recomputed to full accuracy."""
        if len(active) < 2:
            return None
        null = np.linalg.svd(self.A[active])[0][:, -1]
        weights = np.zeros(len(d))
        weights[active] = np.maximum(null * np.sign(null.sum()), 0)
        certain = np.abs(weights @ self.A).max() <= 1e-12 and weights @ d < 0
        return Infeasible(weights) if certain else None
