"""One controller in its loop, as a map from the loop's whole state to the next."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from verify.arrays import Array
from verify.blocks.affine import Affine
from verify.blocks.graph import Graph, GraphBuilder
from verify.geometry.domain import Domain
from verify.geometry.sets import Polytope
from verify.loops.controller import Controller
from verify.loops.dynamics import Dynamics, State
from verify.loops.search import Choices
from verify.systems.linear import spectral_radius

LASTING = ("disturbance", "noise")
# Start sets are stretched by this much, far above rounding, so that a start on the very edge of the region of
# attraction cannot be carried inside it by rounding.
STRETCH = 1e-11


@dataclass(frozen=True)
class Step:
    """A graph whose inputs are the state, what lasts, and then any values only carried along."""

    graph: Graph
    after: Affine
    excess: Affine
    u: Affine


@dataclass(frozen=True, eq=False)
class System:
    """`sets` holds the start sets, and under LASTING those chosen afresh at every step."""

    dynamics: Dynamics
    controller: Controller
    sets: dict[str, Polytope]

    @cached_property
    def starts(self) -> Choices:
        return Choices({name: region for name, region in self.sets.items() if name not in LASTING}, {})

    @cached_property
    def lasting(self) -> Choices:
        return Choices({name: self.sets[name] for name in LASTING if name in self.sets}, {})

    @cached_property
    def first(self) -> State:
        """The first state, as a function of the start."""
        return self.dynamics.begin(self.controller, self.starts.signals(Affine.variables(0, sum(self.starts.sizes))))

    @property
    def size(self) -> int:
        return self.first.whole.size

    @cached_property
    def start_domain(self) -> Domain:
        return stretched(self.starts.domain)

    @cached_property
    def rest(self) -> Array:
        """The state at the set point."""
        task = self.dynamics.task
        x = task.x_setpoint if self.dynamics.same_states else np.zeros(self.first.x.size)
        chosen = {
            "x0": Affine.constant(x),
            "setpoint": Affine.constant(task.centre(("r",))[: self.first.setpoint.size]),
        }
        return self.dynamics.begin(self.controller, chosen).whole.offset

    @property
    def is_driven(self) -> bool:
        """Whether anything keeps pushing the loop off the set point."""
        model = self.dynamics.filter
        persists = model is not None and "d0" in self.sets and spectral_radius(model[0]) >= 1 - 1e-9
        return bool(self.lasting.sets) or persists or "setpoint" in self.sets or not self.controller.regulates

    def step_carrying(self, carried: int) -> Step:
        sizes = [self.size, sum(self.lasting.sizes), carried]
        graph = GraphBuilder(sum(sizes))
        state, lasting, _ = graph.inputs(sizes)
        fresh = self.lasting.signals(lasting)
        move = self.dynamics.step(graph, self.controller, self.first.like(state), *map(fresh.get, LASTING))
        return Step(graph.finish(), move.after.whole, move.excess, move.u)

    @cached_property
    def step(self) -> Step:
        return self.step_carrying(0)

    def run(self, start: Array, lasting: Array) -> Iterator[tuple[Array, Array | None]]:
        """For each row of `lasting`: the state, and the signals of the step from it, or None if it has no input."""
        state, step = self.first.whole(start), self.step
        for row in lasting:
            signals, reached = step.graph.run(np.append(state, row))
            yield state, signals if reached == len(step.graph.nodes) else None
            if reached < len(step.graph.nodes) or not np.abs(state := step.after(signals)).max() < 1e100:
                return

    def scaled(self, factor: float) -> System:
        """The start sets shrunk about the set point."""
        task = self.dynamics.task
        centres = {
            "x0": task.centre(("x", "u_prev")),
            "u_prev": task.u_setpoint,
            "setpoint": task.centre(("r",)),
        }

        def shrunk(name: str, region: Polytope) -> Polytope:
            known = name in centres and (name != "x0" or self.dynamics.same_states)
            return region.mapped(centres[name][: region.dimension] if known else np.zeros(region.dimension), factor)

        return replace(
            self, sets={**self.sets, **{name: shrunk(name, each) for name, each in self.starts.sets.items()}}
        )


def stretched(domain: Domain) -> Domain:
    middle = domain.lift(domain.centre)
    least, most = (middle + (end - middle) * (1 + STRETCH) for end in (domain.least, domain.most))
    return replace(domain, lift=(domain.lift - middle) * (1 + STRETCH) + middle, least=least, most=most)
