"""The rows and pairs of a QP's KKT conditions, for given bounds."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from verify.arrays import Array, Indices, Mask, nonzero
from verify.blocks.affine import Affine
from verify.blocks.qp import QP
from verify.milp.model import Model


@dataclass(frozen=True, eq=False)
class Bounds:
    """For each row of a QP: whether it can be active, and bounds on its multiplier and its slack.

    `size` is a typical size of y, and `feasible` says that the QP is proved to have a solution throughout.
    Rows that are `watched` are never active, but are still imposed, since they bound where the QP is feasible.
    """

    kept: Mask
    multiplier: Array
    slack: Array
    size: float
    feasible: bool
    watched: Mask | None = None

    def with_(self, **changes: Any) -> Bounds:
        return replace(self, **changes)

    @property
    def finite(self) -> bool:
        return bool(np.isfinite(self.multiplier + self.slack)[self.kept].all())


@dataclass(frozen=True)
class Conditions:
    """The optimum, and the multipliers and slacks of the rows kept."""

    y: Affine
    multiplier: Affine
    slack: Affine


def add_conditions(model: Model, A: Array, room: Affine, bounds: Bounds) -> Conditions:
    conditions = _for_rows_kept(model, A, room, bounds)
    if bounds.watched is not None:
        model.require((A @ conditions.y - room)[bounds.watched], upper=0.0)
    return conditions


def _for_rows_kept(model: Model, A: Array, room: Affine, bounds: Bounds) -> Conditions:
    kept = bounds.kept
    A, room, most, widest = A[kept], room[kept], bounds.multiplier[kept], bounds.slack[kept]
    multiplier = model.variables(0 * room.offset, most, np.where(np.isfinite(most), most, bounds.size))
    typical = bounds.size + np.abs(room.matrix).max(axis=1, initial=0.0)
    slack = model.variables(0 * room.offset, widest, np.where(np.isfinite(widest), widest, typical))
    # Two opposite rows' slacks add up to a constant, which is a shorter row than the second one's own.
    partner = _opposite_rows(A, room)
    second = (partner >= 0) & (partner < np.arange(len(A)))
    width = (room.offset + room.offset[partner])[second]
    model.require(slack[second] + slack[partner[second]], width, width)
    model.complementary(multiplier, most, slack, widest)
    inverse = box_inverse(A[~second])
    if inverse is None:
        stationary = -(A.T @ multiplier)
        y = model.named(stationary, *model.interval(stationary), bounds.size)
        model.require((slack - room + A @ y)[~second], 0.0, 0.0)
    else:
        # The slacks fix y, so it needs no variables, and each row holds only its own multipliers.
        y = inverse @ (room - slack)[~second]
        signed = np.eye(len(A))
        signed[partner[second], second] = -1
        model.require(inverse.T @ y + signed[~second] @ multiplier, 0.0, 0.0)
    return Conditions(y, multiplier, slack)


def box_inverse(A: Array, least_singular_value: float = 1e-2) -> Array | None:
    """The pseudo-inverse of A, if its rows are clearly independent."""
    if len(A) > A.shape[1] or np.linalg.svd(A, compute_uv=False).min(initial=1.0) < least_singular_value:
        return None
    return np.linalg.pinv(A)


def opposites(qp: QP) -> Indices:
    """For each row, the row that bounds the same quantity from the other side, or -1."""
    return _opposite_rows(qp.A, qp.room)


def _opposite_rows(A: Array, room: Affine) -> Indices:
    if not len(A):
        return np.zeros(0, dtype=np.intp)
    rows = np.hstack([A, room.matrix / nonzero(np.abs(room.matrix).max(axis=0, initial=0.0))])
    unit = rows / np.linalg.norm(rows, axis=1, keepdims=True)
    partner = (unit @ unit.T).argmin(axis=1)
    exact = np.abs(rows + rows[partner]).max(axis=1) < 1e-13
    return np.where(exact & (partner[partner] == np.arange(len(A))), partner, -1)
