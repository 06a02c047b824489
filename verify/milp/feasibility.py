"""Where a QP has a solution, and how far a state is from having one."""

from __future__ import annotations

import numpy as np

from verify.blocks.affine import Affine
from verify.blocks.qp import QP
from verify.errors import Unfinished
from verify.milp.encoder import Encoder
from verify.milp.model import Model
from verify.tolerances import FEASIBILITY


def require_walls(qp: QP, encoder: Encoder, z: Affine) -> bool:
    """Impose the limits that no input can affect. True if they hold anyway."""
    walls = qp.walls.of(z)
    cutting = encoder.most(walls) > 0
    encoder.model.require(walls[cutting & walls.matrix.any(axis=1)], upper=0.0)
    encoder.model.require(walls[cutting & ~walls.matrix.any(axis=1)], upper=FEASIBILITY)
    return not cutting.any()


def feasible_plan(qp: QP, model: Model, room: Affine, size: float = 1.0) -> Affine:
    """Any y with A y <= room."""
    free = np.full(qp.A.shape[1], np.inf)
    y = model.variables(-free, free, size)
    model.require(qp.A @ y - room, upper=0.0)
    return y


def encode_feasible(qp: QP, encoder: Encoder, z: Affine) -> None:
    require_walls(qp, encoder, z)
    feasible_plan(qp, encoder.model, qp.room.of(z))


def encode_violation(qp: QP, encoder: Encoder, z: Affine) -> Affine:
    """The walls, and the least t >= 0 by which all limits must be eased to leave a solution.

    That t solves a linear program, whose multipliers sum to one: its KKT conditions need no M for them.
    """
    model, count = encoder.model, len(qp.A) + 1
    room, A = qp.room.of(z) * qp.reach, qp.A * qp.reach[:, None]
    worst = encoder.most(-room).max(initial=0.0)
    if worst <= 0:
        return qp.walls.of(z)
    free = np.full(A.shape[1], np.inf)
    y, t = model.variables(-free, free, 1.0), model.variables(np.zeros(1), np.array([worst]), 1.0)
    slack = Affine.stack([room - A @ y + t[[0] * len(A)], t])
    model.require(slack, lower=0.0)
    widest = encoder.most(slack)
    if encoder.effort.big_m and not np.isfinite(widest).all():
        raise Unfinished("with unlimited inputs this search has no big-M form; use the solver 'highs'")
    weights = model.variables(np.zeros(count), np.ones(count))
    model.require(np.ones((1, count)) @ weights, 1.0, 1.0)
    model.require(A.T @ weights[:-1], 0.0, 0.0)
    model.complementary(weights, np.ones(count), slack, widest)
    return Affine.stack([qp.walls.of(z), t])
