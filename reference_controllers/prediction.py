"""The model inside an MPC, and its predictions as affine expressions in the QP's variables."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from verify.arrays import Array
from verify.blocks.affine import Affine
from verify.blocks.qp_builder import QPBuilder
from verify.errors import InputError
from verify.loops.controller import Task
from verify.systems.linear import lqr, spectral_radius

# Past this growth over the horizon, predictions are made around a stabilising gain.
MAX_GROWTH = 30.0


@dataclass(frozen=True, eq=False)
class Rows:
    """Limits excess(s, u) <= 0 on the model's state and input, in the user's units."""

    excess: Affine
    size: Array
    names: tuple[str, ...]

    def of(self, state: Affine, u: Affine) -> Affine:
        return self.excess.of(Affine.stack([state, u]))

    def __add__(self, other: Rows) -> Rows:
        excess = Affine.stack([self.excess, other.excess])
        return Rows(excess, np.concatenate([self.size, other.size]), self.names + other.names)


@dataclass(frozen=True, eq=False)
class Model:
    """s+ = A s + B u in deviations from the set point, where s is x, followed by u_prev if rates matter.

    `stage` weighs (s, u), `inputs` and `rates` hold at steps 0 to N-1, and `states` at steps 1 to N.
    """

    A: Array
    B: Array
    stage: Array
    rate_weight: Array
    inputs: Rows
    rates: Rows
    states: Rows
    s_size: Array
    u_size: Array

    @staticmethod
    def of(task: Task, stage: Array, R_rate: Array, rates: bool) -> Model:
        """`stage` weighs (x, u), and `R_rate` weighs u - u_prev."""
        plant, limits = task.plant, task.limits
        n, m = plant.states, plant.inputs
        size = n + rates * m
        whole = np.eye(size + m)
        x, u = whole[:n], whole[size:]
        du, y = u - whole[n:size] if rates else 0 * u, plant.C @ x + plant.D @ u

        def rows(name: str, signal: Array, centre: Array) -> Rows:
            limit = getattr(limits, name)
            return Rows(Affine(limit.H @ signal, limit.H @ centre - limit.h), limit.size, limit.names)

        step = np.vstack([plant.A @ x + plant.B @ u, u])[:size]
        return Model(
            step[:, :size],
            step[:, size:],
            np.vstack([x, u]).T @ stage @ np.vstack([x, u]),
            du.T @ R_rate @ du,
            rows("u", u, task.u_setpoint),
            rows("du", du, np.zeros(m)),
            rows("x", x, task.x_setpoint) + rows("y", y, task.centre(("y",))),
            np.concatenate([limits.x_size, limits.u_size])[:size],
            limits.u_size,
        )

    def changed(self, A: Array, B: Array, old_state: Array, s_size: Array) -> Model:
        """The same cost and limits on other dynamics, where the old state is old_state @ s."""
        m = len(self.u_size)
        old = np.block([[old_state, np.zeros((len(old_state), m))], [np.zeros((m, len(A))), np.eye(m)]])
        inputs, rates, states = (
            replace(rows, excess=rows.excess.of(Affine.linear(old))) for rows in (self.inputs, self.rates, self.states)
        )
        weights = old.T @ self.stage @ old, old.T @ self.rate_weight @ old
        return Model(A, B, *weights, inputs, rates, states, s_size, self.u_size)

    @property
    def limits(self) -> Rows:
        return self.inputs + self.rates + self.states

    @cached_property
    def regulator(self) -> tuple[Array, Array]:
        """The LQR's gain K, with u = -K s, and its cost matrix."""
        n, weight = len(self.A), self.stage + self.rate_weight
        try:
            return lqr(self.A, self.B, weight[:n, :n], weight[n:, n:], weight[:n, n:])
        except InputError:
            cause = "gives no stabilising LQR: every integrating or undamped mode must have some weight"
            raise InputError("Q", cause) from None

    def stabiliser(self, samples: int) -> Array:
        """Zero, unless the open loop grows too much over `samples` steps to predict accurately."""
        if samples * np.log(max(spectral_radius(self.A), 1)) <= np.log(MAX_GROWTH):
            return np.zeros(self.B.T.shape)
        try:
            return self.regulator[0]
        except InputError:
            return lqr(self.A, self.B, np.diag(self.s_size**-2), np.diag(self.u_size**-2))[0]

    def held(self, samples: int) -> tuple[Array, Array]:
        """A and B for an input held over `samples` steps."""
        A, B = self.A, self.B
        for _ in range(samples - 1):
            A, B = self.A @ A, self.A @ B + self.B
        return A, B


@dataclass(frozen=True, eq=False)
class Moves:
    """The freedom left over the horizon: the inputs are basis @ v, or with `around_lqr` their deviations are."""

    basis: Array
    around_lqr: bool = False


@dataclass(frozen=True, eq=False)
class Prediction:
    """States 0 to N and inputs 0 to N-1. Step k lasts factors[k] samples. `bias` adds to the state limits' rows."""

    model: Model
    states: list[Affine]
    inputs: list[Affine]
    factors: tuple[int, ...]
    bias: Affine | None = None

    @staticmethod
    def of(qp: QPBuilder, model: Model, start: Affine, factors: tuple[int, ...], moves: Moves | None) -> Prediction:
        """With u = c - K s, everything is affine in the first state and the c, which the moves then tie."""
        n, m = model.B.shape
        around = moves is not None and moves.around_lqr
        states, inputs, steps = [Affine.variables(0, n)], [], {}
        for factor in set(factors):
            A, B = model.held(factor)
            long_step = model if factor == 1 else replace(model, A=A, B=B)
            steps[factor] = (
                A,
                B,
                long_step.regulator[0] if around else long_step.stabiliser(sum(factors) // factor),
            )
        for k, factor in enumerate(factors):
            A, B, K = steps[factor]
            inputs.append(Affine.variables(n + k * m, m) - K @ states[-1])
            states.append(A @ states[-1] + B @ inputs[-1])
        if moves is None:
            c = qp.variables(len(factors) * m)
        elif around or not any(K.any() for _, _, K in steps.values()):
            c = moves.basis @ qp.variables(moves.basis.shape[1])
        else:
            c = _tied(qp, Affine.stack(inputs), moves.basis, start, np.tile(model.u_size, len(factors)))
        known = Affine.stack([start, c])
        return Prediction(model, [s.of(known) for s in states], [u.of(known) for u in inputs], factors)

    def add_cost(self, qp: QPBuilder, terminal: Array) -> None:
        for state, u, factor in zip(self.states, self.inputs, self.factors, strict=False):
            qp.cost(Affine.stack([state, u]), factor * self.model.stage + self.model.rate_weight)
        qp.cost(self.states[-1], terminal)

    def add_limits(self, qp: QPBuilder, soft: tuple[float, float] | None, *, from_start: bool = False) -> None:
        """At step 0 only the output limits that the input acts on are imposed, unless `from_start`."""
        model = self.model
        for state, u, since in zip(self.states, self.inputs, (1, *self.factors), strict=False):
            qp.limit(model.inputs.of(state, u), model.inputs.size)
            qp.limit(model.rates.of(state, u) + (since - 1) * model.rates.excess.offset, model.rates.size)
        direct = model.states.excess.matrix[:, len(model.A) :].any(axis=1)
        for k, (state, u) in enumerate(zip(self.states, [*self.inputs, self.inputs[-1]], strict=True)):
            imposed = np.asarray(direct | (k > 0 or from_start))
            excess = model.states.of(state, u) + (self.bias or 0.0)
            excess, size = excess[imposed], model.states.size[imposed]
            if soft is None:
                qp.limit(excess, size)
            else:
                qp.soft_limit(excess, size, *soft)

    def shifted(self, states: list[Affine], u: Affine | float, bias: Affine) -> Prediction:
        moved = [state + shift for state, shift in zip(self.states, states, strict=True)]
        return replace(self, states=moved, inputs=[each + u for each in self.inputs], bias=bias)


def _tied(qp: QPBuilder, inputs: Affine, basis: Array, start: Affine, size: Array) -> Affine:
    """Every c that puts inputs(start, c) in the range of `basis`."""
    free = basis.shape[1]
    ties = np.linalg.svd(basis / size[:, None])[0][:, free:].T @ (inputs / size).matrix
    on_start, on_c = ties[:, : start.size], ties[:, start.size :] * size
    left, values, right = np.linalg.svd(on_c)
    particular = -(right[: len(values)].T / values) @ left.T @ on_start
    return (
        Affine.linear(np.hstack([particular, right[len(values) :].T])).of(Affine.stack([start, qp.variables(free)]))
        * size
    )
