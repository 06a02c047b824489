"""Nominal linear MPC."""

from __future__ import annotations

from dataclasses import KW_ONLY, dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from reference_controllers.prediction import Model, Moves, Prediction
from verify.arrays import Array, count, is_definite, numbers, one_of, positive, weight
from verify.blocks.affine import Affine
from verify.blocks.graph import Graph, GraphBuilder
from verify.blocks.qp import QP
from verify.blocks.qp_builder import QPBuilder
from verify.errors import InputError, NumericalTrouble
from verify.geometry.invariant import maximal_invariant_set
from verify.geometry.sets import Polytope, checked_set, intersection
from verify.loops.controller import Controller, Cost, Task
from verify.systems.limits import Limit, Limits
from verify.systems.linear import lyapunov, spectral_radius, unstabilisable_mode
from verify.systems.plant import Plant, as_plant

MAX_HORIZON = 500
MAX_QP_ENTRIES = 8_000_000


@dataclass(frozen=True, eq=False)
class Shortcuts:
    """The speed-ups in force. `projection` is (left, right): the model's state is left x, and x is right times it."""

    moves: Moves | None = None
    factors: tuple[int, ...] | None = None
    projection: tuple[Array, Array] | None = None


@dataclass(frozen=True, eq=False, repr=False)
class MPC(Controller):
    """Applies the first input of the sequence that minimises, in deviations from the set point,

        sum over k < N of (x'Qx + u'Ru + du' R_rate du)  +  x_N' P x_N,

    with input and rate limits at steps 0 to N-1, state and output limits at steps 1 to N, and x_N in the
    terminal set. With rate limits or a rate weight, the previous input is read too.
    """

    plant: Plant
    horizon: int
    _: KW_ONLY
    Q: ArrayLike | None = None
    Q_output: ArrayLike | None = None
    R: ArrayLike | None = None
    R_rate: ArrayLike | None = None
    terminal_cost: ArrayLike = "lqr"
    terminal_set: Polytope | str = "none"
    u_min: ArrayLike | None = None
    u_max: ArrayLike | None = None
    du_min: ArrayLike | None = None
    du_max: ArrayLike | None = None
    x_min: ArrayLike | None = None
    x_max: ArrayLike | None = None
    y_min: ArrayLike | None = None
    y_max: ArrayLike | None = None
    u_set: Polytope | None = None
    x_set: Polytope | None = None
    y_set: Polytope | None = None
    soft_weight: float | None = None
    soft_price: float | None = None
    x_setpoint: ArrayLike | None = None
    u_setpoint: ArrayLike | None = None
    _shortcuts: Shortcuts = field(default_factory=Shortcuts)

    def __post_init__(self) -> None:
        object.__setattr__(self, "plant", as_plant(self.plant))
        count("horizon", self.horizon, most=MAX_HORIZON)
        if (mode := unstabilisable_mode(self.plant.A, self.plant.B)) is not None:
            raise InputError("plant", f"is not stabilisable: no input moves its mode at {mode:.4g}")
        if isinstance(self.terminal_set, str):
            one_of("terminal_set", self.terminal_set, ("none", "lqr"))
        else:
            self._given_terminal_set(self.terminal_set)
        rows = self.horizon * len(self.task.limits.names)
        variables = self.horizon * self.plant.inputs + (rows // 2 if self.soft else 0)
        if (entries := (rows + self.horizon * self.plant.states) * variables) > MAX_QP_ENTRIES:
            raise InputError("horizon", f"makes a QP of {entries:,} entries; the limit is {MAX_QP_ENTRIES:,}")
        self.terminal_weight  # noqa: B018 - a bad terminal cost is reported now, not at first use

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self.plant!r}, horizon={self.horizon})"

    def with_(self, **changes: Any) -> MPC:
        """A copy with these keys changed. A new Q replaces Q_output, and the other way round."""
        if "Q" in changes or "Q_output" in changes:
            changes = {"Q": None, "Q_output": None, **changes}
        tied = self._shortcuts.moves or (self._shortcuts.factors and "_shortcuts" not in changes)
        if tied and changes.get("horizon", self.horizon) != self.horizon:
            raise InputError("horizon", "cannot change once moves are blocked or steps stretched; change it first")
        return replace(self, **changes)

    @cached_property
    def soft(self) -> tuple[float, float] | None:
        """The quadratic and the linear cost of a slack, if state and output limits are soft."""
        if self.soft_weight is None and self.soft_price is None:
            return None
        costs = [positive(key, getattr(self, key) or 0.0, zero=True) for key in ("soft_weight", "soft_price")]
        if not any(costs):
            raise InputError("soft_weight", "or soft_price must be positive, or the limits would cost nothing")
        return costs[0], costs[1]

    @cached_property
    def _weights(self) -> tuple[Array, Array]:
        """The stage weight on (x, u), and the rate weight."""
        plant, n, m = self.plant, self.plant.states, self.plant.inputs
        stage = np.zeros((n + m, n + m))
        if self.Q is not None and self.Q_output is None:
            stage[:n, :n] = weight("Q", self.Q, n)
        elif self.Q_output is not None and self.Q is None:
            output = np.hstack([plant.C, plant.D])
            stage += output.T @ weight("Q_output", self.Q_output, plant.outputs) @ output
        else:
            raise InputError("Q", "give either Q or Q_output")
        if self.R is None and self.R_rate is None:
            raise InputError("R", "is missing")
        R = weight("R", 0 if self.R is None else self.R, m, definite=self.R_rate is None)
        R_rate = weight("R_rate", 0 if self.R_rate is None else self.R_rate, m)
        if not is_definite(R + R_rate):
            raise InputError("R", "plus R_rate must be positive definite")
        stage[n:, n:] += R
        return stage, R_rate

    @cached_property
    def task(self) -> Task:  # type: ignore[override]
        plant, n, m = self.plant, self.plant.states, self.plant.inputs
        stage, R_rate = self._weights
        equilibrium = plant.equilibrium(self.x_setpoint, self.u_setpoint)
        limits = Limits.around(
            plant,
            equilibrium,
            np.diag(stage) + np.append(np.zeros(n), np.diag(R_rate)),
            Limit.read("u", m, self.u_min, self.u_max, self.u_set),
            Limit.read("du", m, self.du_min, self.du_max),
            Limit.read("x", n, self.x_min, self.x_max, self.x_set),
            Limit.read("y", plant.outputs, self.y_min, self.y_max, self.y_set),
        )
        return Task(plant, limits, *equilibrium)

    @cached_property
    def reads(self) -> tuple[str, ...]:  # type: ignore[override]
        return self._state_parts

    @cached_property
    def _state_parts(self) -> tuple[str, ...]:
        return ("x", "u_prev") if len(self.task.limits.du) or self._weights[1].any() else ("x",)

    @cached_property
    def projection(self) -> tuple[Array, Array]:
        """From the readings' deviations to the model's state, and back."""
        n, extra = self.plant.states, self.plant.inputs * (len(self._state_parts) - 1)
        left, right = self._shortcuts.projection or (np.eye(n), np.eye(n))
        left, right = np.pad(left, (0, extra)), np.pad(right, (0, extra))
        if extra:
            left[-extra:, -extra:] = right[-extra:, -extra:] = np.eye(extra)
        return left, right

    @cached_property
    def model(self) -> Model:
        full = Model.of(self.task, *self._weights, rates="u_prev" in self._state_parts)
        if self._shortcuts.projection is None:
            return full
        left, right = self.projection
        return full.changed(left @ full.A @ right, left @ full.B, right, np.abs(left) @ full.s_size)

    @cached_property
    def terminal_weight(self) -> Array:
        """P, on the model's state."""
        model, right, n = self.model, self.projection[1], self.plant.states
        if not isinstance(self.terminal_cost, str):
            given = numbers("terminal_cost", self.terminal_cost)
            size = len(right) if given.shape == (len(right),) * 2 else n
            return np.asarray(right[:size].T @ weight("terminal_cost", given, size) @ right[:size])
        one_of("terminal_cost", self.terminal_cost, ("lqr", "lyapunov", "stage"))
        Q = model.stage[: len(model.A), : len(model.A)]
        if self.terminal_cost == "lyapunov" and (radius := spectral_radius(model.A)) >= 1 - 1e-9:
            raise InputError("terminal_cost", f"'lyapunov' needs a stable plant; the spectral radius is {radius:.4g}")
        if self.terminal_cost == "lqr":
            return model.regulator[1]
        return lyapunov(model.A, Q) if self.terminal_cost == "lyapunov" else Q

    def weights(self) -> tuple[Array, Array]:
        n, m = self.plant.states, self.plant.inputs
        model, left = Model.of(self.task, *self._weights, rates=True), self.projection[0]
        return model.stage + model.rate_weight, np.pad(left.T @ self.terminal_weight @ left, (0, n + m - left.shape[1]))

    def _given_terminal_set(self, given: Polytope) -> Polytope:
        right, centre = self.projection[1], self.task.centre(self._state_parts)
        size = len(right) if getattr(given, "dimension", 0) == len(right) else self.plant.states
        given = checked_set("terminal_set", given, size)
        allowed = Polytope.where(self.task.limits.x.excess(Affine.variables(0, self.plant.states)), size)
        if not self.soft and intersection(given, allowed).is_empty():
            raise InputError("terminal_set", "is empty within the state limits")
        return Polytope(given.H @ right[:size], given.h - given.H @ centre[:size])

    @cached_property
    def limited(self) -> Model:
        """The model with the limits that the predictions must keep."""
        return self.model

    @cached_property
    def terminal_region(self) -> Polytope:
        """The terminal set, on the model's state."""
        model, size = self.limited, len(self.model.A)
        if not isinstance(self.terminal_set, str):
            return self._given_terminal_set(self.terminal_set)
        if self.terminal_set == "none":
            return Polytope(np.zeros((0, size)), np.zeros(0))
        K, s, limits = self.model.regulator[0], Affine.variables(0, size), model.limits
        excess = limits.of(s, -K @ s) / limits.size
        for row in np.flatnonzero(excess.offset > 1e-12):
            raise InputError("terminal_set", f"is empty: the set point breaks {limits.names[row]}")
        try:
            return maximal_invariant_set(model.A - model.B @ K, Polytope.where(excess, size), model.s_size)
        except NumericalTrouble as error:
            raise InputError("terminal_set", str(error)) from None

    @property
    def factors(self) -> tuple[int, ...]:
        return self._shortcuts.factors or (1,) * self.horizon

    def predict(self, qp: QPBuilder, start: Affine, *, from_start: bool = False) -> Prediction:
        """Put the whole optimal control problem from `start` into `qp`."""
        prediction = Prediction.of(qp, self.limited, start, self.factors, self._shortcuts.moves)
        prediction.add_cost(qp, self.terminal_weight)
        prediction.add_limits(qp, self.soft, from_start=from_start)
        limit_to(qp, self.terminal_region, prediction.states[-1], self.model.s_size)
        return prediction

    @property
    def always_feasible(self) -> bool:
        """With only input limits hard, one allowed input held throughout is feasible."""
        moves, model = self._shortcuts.moves, self.model
        hard = model.rates.size.size or (model.states.size.size and not self.soft) or len(self.terminal_region.h)
        return not hard and not (moves and moves.around_lqr)

    def _plan(self, qp: QPBuilder, state: Affine) -> tuple[Affine, Affine]:
        """The first input, and the whole decision, which begins with it."""
        inputs = self.predict(qp, state).inputs
        return inputs[0], Affine.stack(inputs)

    def program(self, *, whole: bool = False) -> QP:
        """The QP from the readings' deviations to the first input's, or to the `whole` decision."""
        left = self.projection[0]
        qp = QPBuilder(left.shape[1])
        try:
            return qp.finish(self._plan(qp, left @ qp.parameters)[whole], total=self.always_feasible)
        except NumericalTrouble as error:
            raise InputError("Q", f"{error}; weigh every state, or shorten the horizon") from None

    @cached_property
    def qp(self) -> QP:
        return self.program()

    @cached_property
    def law(self) -> Graph:  # type: ignore[override]
        graph = GraphBuilder(self.qp.parameters)
        return graph.finish(graph.apply(self.qp, graph.input - self.task.centre(self.reads)) + self.task.u_setpoint)

    @cached_property
    def cost(self) -> Cost:  # type: ignore[override]
        return self._qp_cost()

    def _qp_cost(self) -> Cost:
        """(free moves)^3 for a dense QP and N (n + m)^3 for a structured one; the dense QP's numbers."""
        (n, m), (rows, free) = self.model.B.shape, self.qp.A.shape
        projection = self.projection[0].size if self._shortcuts.projection else 0
        stored = free * (free + 1) // 2 + free * n + (rows + self.qp.walls.size) * (free + n + 1) + projection
        return Cost(free**3, self.horizon * (n + m) ** 3, stored)


def limit_to(qp: QPBuilder, region: Polytope, signal: Affine, typical: Array) -> None:
    size = np.maximum(np.abs(region.h), np.abs(region.H) @ typical / 1e3)
    if (size > 10 * np.abs(region.h)).any():  # the set's own width is a better measure, if it has one
        width = region.h + region.support(-region.H)
        size = np.where(width > 1e-3 * np.abs(region.h).max(), np.minimum(size, width), size)
    qp.limit(region.excess.of(signal), np.where(size > 0, size, 1.0))


def require_mpc(reference: object, *, state_feedback: bool = False) -> MPC:
    if not isinstance(reference, MPC) or (state_feedback and reference.memory):
        raise InputError("kind", f"cannot be built on a reference that is a {type(reference).__name__}")
    return reference
