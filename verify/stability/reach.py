"""Stability by reaching the core. It needs no robust MPC, and works for any candidate."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace

import numpy as np

from verify.arrays import Array
from verify.blocks.affine import Affine
from verify.deadline import Deadline
from verify.engines.solve import REGION_DIMENSIONS, Options
from verify.errors import OutOfTime, Unfinished
from verify.geometry.domain import Domain
from verify.geometry.sets import Polytope
from verify.loops.search import Witness
from verify.stability.arrival import MAX_HULL_DIMENSION, Suspect, by_cells, by_hulls, by_unrolling, recurs
from verify.stability.certificate import Certificate
from verify.stability.core import Core, find_core
from verify.stability.refutation import LONG_RUN, Ending, follow
from verify.stability.system import LASTING, System

TRIAL_RUNS = 24
BISECTIONS = 7
SECONDS_FOR_A_COPY = 3.0


def reach(system: System, max_steps: int, options: Options, deadline: Deadline) -> Certificate:
    return _Reach(system, max_steps, options).verdict(deadline)


def with_scaled_copy(
    found: Certificate, system: System, max_steps: int, options: Options, deadline: Deadline
) -> Certificate:
    """Beside a verdict that does not certify, the largest copy of the start set that bisection does certify."""
    if found.certified or found.core is None:
        return found
    good, bad, core = 0.0, 1.0, None
    for attempt in range(2 * BISECTIONS):
        if not deadline.left or (good and attempt >= BISECTIONS):
            break
        factor = (good + bad) / 2
        smaller = _Reach(system.scaled(factor), max_steps, options, core=core, refute=False)
        if smaller.verdict(deadline.sooner(SECONDS_FOR_A_COPY)).certified:
            good = factor
        else:
            bad = factor
        core = smaller.core
    return replace(found, scale=good, scaled_covers=system.scaled(good).sets) if good else found


def run_from(system: System, witness: Witness, core: Core | None, deadline: Deadline) -> Ending:
    """The run that a witness starts. It lasts as long as the witness's disturbances, if it has any."""
    start = system.starts.joined(witness)
    lasting = [witness[name] for name in system.lasting.sets]
    return follow(system, start, np.hstack(lasting) if lasting else np.zeros((LONG_RUN, 0)), core, deadline)


class _Refuted(Exception):
    pass


class _Reach:
    def __init__(
        self, system: System, max_steps: int, options: Options, core: Core | None = None, refute: bool = True
    ) -> None:
        self.system, self.max_steps, self.options, self.core, self.refute = (
            system,
            max_steps,
            options,
            core,
            refute,
        )
        self.found = Certificate("undecided", "reach", "", system.sets)

    def verdict(self, deadline: Deadline) -> Certificate:
        try:
            steps = self._prove(deadline)
        except _Refuted:
            return self.found
        except OutOfTime:
            return replace(self.found, reason="The time limit was reached; raise it, or try a smaller start set.")
        except Unfinished as stop:
            return replace(self.found, reason=f"No proof: {stop}.")
        kept = "with an input at every step and no limit broken"
        if self.core is None:
            reason = f"Every run stays in a bounded set that recurs within {steps} steps, {kept}."
        elif self.system.is_driven:
            reason = f"Every run enters an invariant set within {steps} steps and stays in it, {kept}."
        else:
            reason = f"Every start reaches the core within {steps} steps and converges to the set point, {kept}."
        return replace(self.found, verdict="bounded" if self.system.is_driven else "stable", reason=reason, steps=steps)

    def _prove(self, deadline: Deadline) -> int:
        system, trials, no_core = self.system, list(self._trials()), None
        try:
            self.core = self.core or find_core(system, self._scale(trials), deadline)
            self.found = replace(self.found, core=self._plant_part(self.core))
        except OutOfTime:
            raise
        except Unfinished as stop:
            no_core = stop
        # With no core each run is long, so fewer are made.
        slowest = max(self._try(witness, deadline) for witness in trials[: 8 if no_core else None])
        hulls = system.size <= MAX_HULL_DIMENSION and self.options.engine != "milp"
        if self.core is None:
            if system.is_driven and hulls and (steps := recurs(system, self.max_steps, deadline)):
                return steps
            raise Unfinished(f"{no_core}; check the candidate near the set point")
        too_slow = Unfinished(
            f"some start is not in the core after {self.max_steps} steps; raise max_steps or shrink the start set"
        )
        if slowest > self.max_steps:
            raise too_slow
        if hulls:
            with suppress(Unfinished):
                budget = deadline.sooner(deadline.left / 3)
                if (arrived := by_hulls(system, self.core, min(self.max_steps, 3 * slowest + 20), budget)) is not None:
                    return arrived
        small = system.start_domain.dimension <= REGION_DIMENSIONS and self.options.engine == "auto"
        exact = (small or self.options.engine == "regions") and not system.lasting.sets
        while True:
            try:
                if exact:
                    return by_cells(system, self.core, self.max_steps, deadline)
                steps = min(self.max_steps, slowest + slowest // 4 + 1)
                return by_unrolling(system, self.core, steps, self.options, deadline)
            except Suspect as suspect:
                needed = max(self._try(witness, deadline) for witness in suspect.witnesses)
                if needed > self.max_steps:
                    raise too_slow from None
                if needed <= slowest or slowest >= self.max_steps or exact:
                    raise Unfinished(
                        "a start on the very edge cannot be shown to arrive; shrink the start set a little"
                    ) from None
                slowest = needed

    def _trials(self) -> Iterator[Witness]:
        """Seeded starts, corners first, under disturbances that are held or switch between extremes."""
        system, rng = self.system, np.random.default_rng(0)
        domain = system.starts.domain
        points = domain.sample(rng, 3 * TRIAL_RUNS)
        corners = np.unique(points[1::3], axis=0)
        for index, s in enumerate(
            [*corners, *points[::3]][: TRIAL_RUNS if domain.dimension or system.lasting.sets else 1]
        ):
            witness = system.starts.witness(domain.point(s))
            for name, region in system.lasting.sets.items():
                fresh = Domain.of(region)
                extremes = np.array([fresh.point(row) for row in rng.choice([-1.0, 1.0], (16, fresh.dimension))])
                held = np.repeat(rng.integers(16, size=self.max_steps + 1), (1, 5, self.max_steps + 1)[index % 3])
                witness[name] = extremes[held[: self.max_steps + 1]]
            yield witness

    def _scale(self, trials: list[Witness]) -> Array:
        """How far each part of the state gets from rest in a few short runs."""
        system, farthest = self.system, np.zeros(self.system.size)
        for witness in trials[:8]:
            start = system.starts.joined(witness)
            lasting = np.hstack([np.zeros((self.max_steps + 1, 0)), *(witness[name] for name in system.lasting.sets)])
            with suppress(Unfinished):
                for state, _ in system.run(start, lasting[: system.size + 5]):
                    farthest = np.maximum(farthest, np.abs(state - system.rest))
        if system.dynamics.same_states:
            x_size = system.dynamics.task.limits.x_size
            farthest[: len(x_size)] = np.maximum(farthest[: len(x_size)], x_size / 100)
        return np.where(farthest > 0, farthest, farthest.max() or 1.0)

    def _try(self, witness: Witness, deadline: Deadline) -> int:
        """The steps that this run takes to the core. One that refutes ends the search."""
        system = self.system
        domain = system.starts.domain
        start = system.starts.joined(witness)
        witness = {**witness, **system.starts.witness(domain.point(domain.coordinates(start)))}
        for name in system.lasting.sets:
            witness[name] = np.pad(
                witness[name], ((0, max(0, self.max_steps + 1 - len(witness[name]))), (0, 0)), "edge"
            )
        if self.refute or system.lasting.sets:
            ending = run_from(system, witness, self.core, deadline)
        else:
            ending = follow(system, start, np.zeros((self.max_steps + 1, 0)), self.core, deadline)
        if ending.flaw:
            shown = {name: value[: ending.steps + 1] if name in LASTING else value for name, value in witness.items()}
            reason = f"The run from the witness {ending.flaw}."
            self.found = replace(self.found, verdict="refuted", reason=reason, witness=shown, steps=ending.steps)
            raise _Refuted
        return ending.steps if ending.arrived else self.max_steps + 1

    def _plant_part(self, core: Core) -> Polytope:
        """The plant states in the core while the rest of the loop is at the set point."""
        n, rest = self.system.first.x.size, self.system.rest
        return Polytope.where(core.rows.of(Affine(np.eye(len(rest), n), np.append(np.zeros(n), rest[n:]))), n)
