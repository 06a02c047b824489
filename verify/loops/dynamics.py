"""One step of a closed loop, and many, as signals of a graph."""

from __future__ import annotations

from copy import copy
from dataclasses import dataclass, fields, replace

import numpy as np

from verify.arrays import Array
from verify.blocks.affine import Affine
from verify.blocks.graph import GraphBuilder, split
from verify.errors import InputError, within
from verify.geometry.sets import Box, Polytope, checked_set
from verify.loops.controller import Controller, Task
from verify.loops.loop import Loop
from verify.loops.search import Choices, Search


@dataclass(frozen=True)
class State:
    """All that a loop carries from one step to the next. Parts that it does not have are empty."""

    x: Affine
    u_prev: Affine
    estimate: Affine
    d: Affine
    setpoint: Affine
    memory: Affine

    @property
    def parts(self) -> list[Affine]:
        return [getattr(self, field.name) for field in fields(self)]

    @property
    def whole(self) -> Affine:
        return Affine.stack(self.parts)

    def like(self, whole: Affine) -> State:
        return State(*split(whole, [part.size for part in self.parts]))


@dataclass(frozen=True)
class Move:
    """One step: the law's argument, its input, the state and output after it, and each limit's excess."""

    argument: Affine
    u: Affine
    after: State
    y: Affine
    excess: Affine


class Dynamics:
    """A task's plant in a loop, with every matrix checked."""

    def __init__(self, task: Task, loop: Loop) -> None:
        self.task, self.model = task, task.plant
        self.plant = plant = loop.true_plant or task.plant
        if (plant.inputs, plant.outputs) != (self.model.inputs, self.model.outputs):
            raise InputError("true_plant", "must have as many inputs and outputs as the plant")
        if not np.isclose(plant.dt, self.model.dt):
            raise InputError("true_plant.dt", f"is {plant.dt:g}, but the plant's is {self.model.dt:g}")
        self.same_states = plant.states == self.model.states
        if not self.same_states and (len(task.limits.x) or task.x_setpoint.any()):
            raise InputError("true_plant", "has other states than the plant, so state limits and set points fail")
        with within("observer"):
            self.L = loop.observer.gain(self.model) if loop.observer else None
        with within("disturbance_model"):
            self.filter = loop.disturbance_model.matrices(plant) if loop.disturbance_model else None

    def choices(self, search: Search, controllers: list[Controller]) -> Choices:
        """The search's sets, checked against this loop."""
        plant, reads = self.plant, {name for controller in controllers for name in controller.reads}
        if "x" in reads and self.L is None:
            if not self.same_states:
                raise InputError("true_plant", "has other states than the plant, so the loop needs an observer")
            if search.noise is not None and not np.array_equal(plant.C, np.eye(plant.states)):
                raise InputError("search.noise", "is on the outputs, so state feedback needs an observer")
        if search.d0 is not None and self.filter is None:
            raise InputError("search.d0", "needs a disturbance model")
        if search.setpoint is not None and "r" not in reads:
            raise InputError("search.setpoint", "needs a controller that tracks a set point")
        joined = "u_prev" in reads and search.x0 is not None and search.x0.dimension == plant.states + plant.inputs
        if joined and search.u_prev is not None:
            raise InputError("search.u_prev", "is already part of x0")
        sizes = {
            "x0": plant.states + joined * plant.inputs,
            "u_prev": plant.inputs,
            "impulse": plant.disturbances,
            "d0": len(self.filter[0]) if self.filter else 0,
            "setpoint": plant.outputs,
            "disturbance": self.filter[1].shape[1] if self.filter else plant.disturbances,
            "noise": plant.outputs,
        }
        given = {name: getattr(search, name) for name in sizes}
        if search.x0 is not None and "u_prev" in controllers[0].reads and not joined and search.u_prev is None:
            given["u_prev"] = self._input_set()
        sets = {
            name: checked_set(f"search.{name}", region, sizes[name], bounded=True)
            for name, region in given.items()
            if region is not None
        }
        return Choices(sets, {name: search.steps for name in ("disturbance", "noise") if name in sets})

    def fitted_to(self, choices: Choices) -> Dynamics:
        """A limit at the set point has no size of its own. It must not take one far above the searched states'."""
        task, plant, fitted = self.task, self.plant, copy(self)
        if not self.same_states:
            return self
        extent = np.abs(task.x_setpoint)
        if "x0" in choices.sets:
            extent = np.abs(np.array(choices.sets["x0"].bounds)[:, : plant.states] - task.x_setpoint).max(axis=0)
        for name in ("impulse", *(() if self.filter else ("disturbance",))):
            if name in choices.sets:
                extent = extent + np.abs(plant.Bd) @ np.abs(choices.sets[name].bounds).max(axis=0)
        share = min(1.0, float((extent / task.limits.x_size).max()) or 1.0)
        fitted.task = replace(task, limits=task.limits.sized(plant, (task.x_setpoint, task.u_setpoint), share))
        return fitted

    def _input_set(self) -> Polytope:
        limit = self.task.limits.u
        region = Box(*ends) if (ends := limit.box()) else Polytope(limit.H, limit.h)
        if not np.isfinite(region.bounds).all():
            raise InputError("search.u_prev", "is needed: the previous input is searched, and has no limits")
        return region

    def begin(self, controller: Controller, chosen: dict[str, Affine]) -> State:
        plant, task, nothing = self.plant, self.task, Affine.stack([])
        x = chosen.get("x0", Affine.constant(np.zeros(plant.states)))
        u_prev = chosen.get("u_prev", Affine.constant(task.u_setpoint))
        if x.size > plant.states:
            x, u_prev = x[: plant.states], x[plant.states :]
        if "impulse" in chosen:
            x = x + plant.Bd @ chosen["impulse"]
        remembers = "u_prev" in controller.reads or len(task.limits.du) or plant.D.any()
        state = State(
            x,
            u_prev if remembers else nothing,
            nothing if self.L is None else Affine.constant(task.x_setpoint),
            chosen.get("d0", Affine.constant(np.zeros(len(self.filter[0])))) if self.filter else nothing,
            chosen.get("setpoint", nothing),
            Affine.constant(np.zeros(controller.memory)),
        )
        if controller.start is None:
            return state
        noise = chosen["noise"][: plant.outputs] if "noise" in chosen else None
        return replace(state, memory=controller.start.of(self._readings(controller, state, noise)))

    def _output(self, state: State, u: Affine) -> Affine:
        y = self.plant.C @ state.x
        if u.size:
            y = y + self.plant.D @ u
        return y + self.filter[3] @ state.d if self.filter else y

    def _measured(self, state: State, noise: Affine | None) -> Affine:
        """The output is measured before the new input is applied."""
        y = self._output(state, state.u_prev)
        return y if noise is None else y + noise

    def _readings(self, controller: Controller, state: State, noise: Affine | None) -> Affine:
        def read(name: str) -> Affine:
            if name == "x" and self.L is None:
                return state.x if noise is None else state.x + noise
            if name == "r" and not state.setpoint.size:
                return Affine.constant(self.task.centre(("r",)))
            if name == "y":
                return self._measured(state, noise)
            return {"x": state.estimate, "u_prev": state.u_prev, "r": state.setpoint}[name]

        return Affine.stack([read(name) for name in controller.reads])

    def step(
        self,
        graph: GraphBuilder,
        controller: Controller,
        state: State,
        w: Affine | None,
        noise: Affine | None,
    ) -> Move:
        plant, model = self.plant, self.model
        argument = Affine.stack([self._readings(controller, state, noise), state.memory])
        result = graph.call(controller.law, argument)
        u, memory = result[: plant.inputs], result[plant.inputs :]
        x, d, estimate = plant.A @ state.x + plant.B @ u, state.d, state.estimate
        if self.filter:
            x, d = x + self.filter[2] @ d, self.filter[0] @ d
            d = d if w is None else d + self.filter[1] @ w
        elif w is not None:
            x = x + plant.Bd @ w
        if self.L is not None:
            expected = model.C @ estimate + model.D @ state.u_prev if state.u_prev.size else model.C @ estimate
            estimate = model.A @ estimate + model.B @ u + self.L @ (self._measured(state, noise) - expected)
        after = State(x, u if state.u_prev.size else state.u_prev, estimate, d, state.setpoint, memory)
        after = after.like(graph.keep(after.whole))
        return Move(argument, u, after, self._output(after, u), self._excess(state, u, after))

    def _excess(self, state: State, u: Affine, after: State) -> Affine:
        """An output limit that the input acts on directly is judged with that input, the others after it."""
        limits = self.task.limits
        du = u - state.u_prev if state.u_prev.size else u
        x = after.x if self.same_states else Affine.constant(self.task.x_setpoint)
        direct = (limits.y.H @ self.plant.D).any(axis=1).astype(float)
        y = limits.y.excess(self._output(state, u)) * direct + limits.y.excess(self._output(after, u)) * (1 - direct)
        return Affine.stack([limits.u.excess(u), limits.du.excess(du), limits.x.excess(x), y])

    def run(self, graph: GraphBuilder, controller: Controller, chosen: dict[str, Affine], steps: int) -> Run:
        first = state = self.begin(controller, chosen)
        moves, ends = [], []
        for step in range(steps):
            w, noise = (_row(chosen.get(name), step, steps) for name in ("disturbance", "noise"))
            moves.append(self.step(graph, controller, state, w, noise))
            ends.append(len(graph.nodes))
            state = moves[-1].after
        u_prev = chosen.get("u_prev", Affine.constant(self.task.u_setpoint))
        u_prev = first.u_prev if first.u_prev.size else u_prev
        return Run(first, u_prev, self._output(first, first.u_prev), moves, ends)


@dataclass(frozen=True)
class Run:
    """The signals of one loop. `ends` gives the number of graph nodes after each move."""

    first: State
    u_prev: Affine
    y0: Affine
    moves: list[Move]
    ends: list[int]

    def traces(self, signals: Array, reached: int) -> dict[str, Array]:
        """x and y from step 0, and u, as far as the run went."""
        moves = [move for move, end in zip(self.moves, self.ends, strict=True) if end <= reached]
        known = np.nan_to_num(signals)
        return {
            "x": np.array([self.first.x(known)] + [move.after.x(known) for move in moves]),
            "y": np.array([self.y0(known)] + [move.y(known) for move in moves]),
            "u": np.array([move.u(known) for move in moves]).reshape(len(moves), self.u_prev.size),
        }


def _row(sequence: Affine | None, step: int, steps: int) -> Affine | None:
    if sequence is None:
        return None
    size = sequence.size // steps
    return sequence[step * size : (step + 1) * size]
