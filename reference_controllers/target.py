"""MPC under a steady-state target calculation (Lawrynczuk, Marusak and Tatjewski, 2008, section 4)."""

from __future__ import annotations

from dataclasses import KW_ONLY, dataclass
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from reference_controllers.mpc import MPC, limit_to
from reference_controllers.prediction import Prediction
from verify.arrays import Array, is_definite, nonzero, one_of, positive, vector, weight
from verify.blocks.affine import Affine
from verify.blocks.graph import Graph, GraphBuilder, split
from verify.blocks.qp import QP
from verify.blocks.qp_builder import QPBuilder
from verify.errors import InputError
from verify.loops.controller import Cost
from verify.loops.loop import kalman_gain
from verify.systems.linear import unstabilisable_mode

# The tie-break costs this share of the economic range, at an input of its limit's size.
TIE_BREAK = 1e-4


@dataclass(frozen=True, eq=False, repr=False)
class TargetMPC(MPC):
    """An MPC that steers to the steady state (xs, us, ys) which, for the estimated disturbance, minimises

        u_price' us - y_price' ys + (ys - r)' Q_target (ys - r),

    within the input limits, and within the state and output limits at the linear `target_soft_price`.
    Where that has no unique optimum, the input nearest u_setpoint is taken, by a small quadratic cost.
    A Kalman filter estimates the state and a constant disturbance for each output, so there is no offset.
    With `targets="fixed"`, ys is computed for no disturbance and held.
    """

    _: KW_ONLY
    u_price: ArrayLike = 0.0
    y_price: ArrayLike = 0.0
    Q_target: ArrayLike = 0.0
    target_soft_price: float | None = None
    targets: str = "recomputed"
    offset_model: str = "output"
    offset_noise: ArrayLike = 1.0
    process_noise: ArrayLike = 0.0
    measurement_noise: ArrayLike = 1.0

    reads = ("y", "u_prev", "r")

    def __post_init__(self) -> None:
        super().__post_init__()
        one_of("targets", self.targets, ("recomputed", "fixed"))
        self._filter, self._target_program  # noqa: B018 - bad keys are reported now

    @property
    def memory(self) -> int:  # type: ignore[override]
        return self.plant.states + self.plant.outputs

    @property
    def regulates(self) -> bool:  # type: ignore[override]
        return not (np.any(self.u_price) or np.any(self.y_price))

    @cached_property
    def _offset(self) -> tuple[Array, Array]:
        """What the disturbance adds to the next state and to the output."""
        one_of("offset_model", self.offset_model, ("output", "input"))
        plant = self.plant
        if self.offset_model == "output":
            return np.zeros((plant.states, plant.outputs)), np.eye(plant.outputs)
        if plant.inputs != plant.outputs:
            raise InputError("offset_model", "'input' needs as many inputs as outputs")
        return plant.B, plant.D

    @cached_property
    def _filter(self) -> tuple[Array, Array, Array]:
        """A and C of the state with the disturbance, and the predictor gain."""
        plant, (on_state, on_output) = self.plant, self._offset
        n, p = plant.states, plant.outputs
        A, C = np.block([[plant.A, on_state], [np.zeros((p, n)), np.eye(p)]]), np.hstack([plant.C, on_output])
        if unstabilisable_mode(A.T, C.T) is not None:
            raise InputError(
                "offset_model",
                f"an {self.offset_model} disturbance cannot be told from the state; try the other",
            )
        W = np.zeros((n + p, n + p))
        W[:n, :n] = plant.Bd @ weight("process_noise", self.process_noise, plant.disturbances) @ plant.Bd.T
        W[n:, n:] = weight("offset_noise", self.offset_noise, p, definite=True)
        V = weight("measurement_noise", self.measurement_noise, p, definite=True)
        return A, C, kalman_gain("process_noise", A, C, W, V)

    @cached_property
    def _steady(self) -> tuple[Array, Array]:
        """Every steady (x, u) is forced @ d + free @ v."""
        plant, limits = self.plant, self.task.limits
        size = np.concatenate([limits.x_size, limits.u_size])
        drift = np.hstack([plant.A - np.eye(plant.states), plant.B]) * size / limits.x_size[:, None]
        forced = -np.linalg.pinv(drift) @ (self._offset[0] / limits.x_size[:, None])
        return forced * size[:, None], np.linalg.svd(drift)[2][plant.states :].T * size[:, None]

    def _output(self, steady: Affine, d: Affine) -> Affine:
        return np.hstack([self.plant.C, self.plant.D]) @ steady + self._offset[1] @ d

    @cached_property
    def _target_program(self) -> QP:
        """From (d, r) to the steady (x, u), all as deviations."""
        plant, task, (forced, free) = self.plant, self.task, self._steady
        n, m, p, limits = plant.states, plant.inputs, plant.outputs, task.limits
        qp = QPBuilder(2 * p)
        d, r = split(qp.parameters, [p, p])
        steady = forced @ d + free @ qp.variables(m)
        y, Q = self._output(steady, d), weight("Q_target", self.Q_target, p)
        value = vector("u_price", self.u_price, m) @ steady[n:].matrix - vector("y_price", self.y_price, p) @ y.matrix
        gain = y.matrix[:, 2 * p :]
        scale = np.abs(value[2 * p :]).sum() + np.trace(gain.T @ Q @ gain)
        if not scale:
            raise InputError("Q_target", "or a price is needed: the target calculation has nothing to optimise")
        qp.price(Affine.linear(value[None]), np.ones(1))
        qp.cost(y - r, Q)
        if not is_definite(gain.T @ Q @ gain):
            qp.cost(steady[n:] / limits.u_size, TIE_BREAK * scale * np.eye(m))
            if np.linalg.matrix_rank(free[n:] / limits.u_size[:, None], 1e-9) < m:  # an integrator rests anywhere
                qp.cost(steady[:n] / limits.x_size, TIE_BREAK * scale * np.eye(n))
        qp.limit(limits.u.H @ (steady[n:] + task.u_setpoint) - limits.u.h, limits.u.size)
        for limit, signal in ((limits.x, steady[:n] + task.x_setpoint), (limits.y, y + task.centre(("y",)))):
            if len(limit):
                given = self.target_soft_price
                price = 100 * scale / limit.size.min() if given is None else positive("target_soft_price", given)
                qp.soft_limit(limit.H @ signal - limit.h, limit.size, 0.0, price)
        return qp.finish(
            steady,
            total=self.offset_model == "output" and not (limits.u.h < limits.u.H @ task.u_setpoint).any(),
        )

    def _target(self, graph: GraphBuilder, d: Affine, r: Affine) -> Affine:
        if self.targets == "recomputed":
            return graph.apply(self._target_program, Affine.stack([d, r]))
        none = d * 0.0
        nominal = graph.apply(self._target_program, Affine.stack([none, r]))
        # The steady state that gives the held output in spite of the disturbance, as nearly as any can.
        forced, free = self._steady
        gain = np.hstack([self.plant.C, self.plant.D]) @ free
        size = nonzero(np.abs(gain).max(axis=1))
        undo: Array = free @ np.linalg.pinv(gain / size[:, None]) / size
        return nominal + forced @ d - undo @ self._output(forced @ d, d)

    @cached_property
    def qp(self) -> QP:
        """From the state, its target, the input's target and the output's disturbance, to the first input."""
        left, limits = self.projection[0], self.task.limits
        sizes = [left.shape[1], left.shape[1], self.plant.inputs, self.plant.outputs]
        qp = QPBuilder(sum(sizes))
        state, target, u, bias = split(qp.parameters, sizes)
        prediction = Prediction.of(qp, self.model, left @ (state - target), self.factors, self._shortcuts.moves)
        prediction.add_cost(qp, self.terminal_weight)
        limit_to(qp, self.terminal_region, prediction.states[-1], self.model.s_size)
        on_rows = np.vstack([np.zeros((len(limits.x), bias.size)), limits.y.H]) @ bias
        prediction = prediction.shifted([left @ target] * len(prediction.states), u, on_rows)
        prediction.add_limits(qp, self.soft)
        return qp.finish(prediction.inputs[0], total=self.always_feasible)

    @cached_property
    def law(self) -> Graph:  # type: ignore[override]
        plant, (A, C, L) = self.plant, self._filter
        n, m, p = plant.states, plant.inputs, plant.outputs
        graph = GraphBuilder(2 * p + m + self.memory)
        y, u_prev, r, prior = split(
            graph.input - np.pad(self.task.centre(self.reads), (0, self.memory)), [p, m, p, n + p]
        )
        correction = L @ (y - C @ prior - plant.D @ u_prev)
        # The disturbance is constant, so its prediction is also its present estimate.
        x, d = prior[:n], prior[n:] + correction[n:]
        steady = self._target(graph, d, r)
        size = self.projection[0].shape[1]
        known = [Affine.stack([x, u_prev])[:size], steady[:size], steady[n:], self._offset[1] @ d]
        u = graph.apply(self.qp, Affine.stack(known))
        return graph.finish(u + self.task.u_setpoint, A @ prior + np.pad(plant.B, ((0, p), (0, 0))) @ u + correction)

    @cached_property
    def cost(self) -> Cost:  # type: ignore[override]
        rows, free = self._target_program.A.shape
        solving = free**3 if self.targets == "recomputed" else 0
        return self._qp_cost() + Cost(solving, solving, self._filter[2].size + (rows + free) * free * bool(solving))
