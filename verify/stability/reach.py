"""Stability by reaching the core. It needs no robust MPC, and works for any candidate."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from verify.blocks.affine import Affine
from verify.deadline import Deadline
from verify.engines.solve import REGION_DIMENSIONS, Options
from verify.errors import OutOfTime, Unfinished
from verify.geometry.sets import Polytope
from verify.loops.search import Witness
from verify.stability.arrival import MAX_HULL_DIMENSION, Suspect, by_cells, by_hulls, by_unrolling, recurs
from verify.stability.certificate import Certificate
from verify.stability.core import Core, find_core
from verify.stability.refutation import LONG_RUN, follow
from verify.stability.system import LASTING, STRETCH, System
from verify.stability.trials import lasting_rows, near_the_middle, trial_witnesses, typical_deviation

BISECTIONS = 7
SECONDS_FOR_A_COPY = 3.0
SECONDS_FOR_ALL_COPIES = 15.0


def reach(system: System, max_steps: int, options: Options, deadline: Deadline) -> Certificate:
    return _Reach(system, max_steps, options, deadline).verdict()


def with_scaled_copy(
    found: Certificate, system: System, max_steps: int, options: Options, deadline: Deadline
) -> Certificate:
    """Beside a verdict that does not certify, the largest copy of the start set that bisection does certify."""
    if found.certified or found.core is None:
        return found
    good, bad, core, deadline = 0.0, 1.0, None, deadline.sooner(SECONDS_FOR_ALL_COPIES)
    for attempt in range(2 * BISECTIONS):
        if not deadline.left or (good and attempt >= BISECTIONS):
            break
        factor = (good + bad) / 2
        smaller = _Reach(system.scaled(factor), max_steps, options, deadline.sooner(SECONDS_FOR_A_COPY), core, True)
        good, bad = (factor, bad) if smaller.verdict().certified else (good, factor)
        core = smaller.core
    return replace(found, scale=good, scaled_covers=system.scaled(good).sets) if good else found


@dataclass
class _Refuted(Exception):
    flaw: str
    witness: Witness
    steps: int


@dataclass
class _Reach:
    """With `only_prove`, runs are not followed past `max_steps` in search of a refutation."""

    system: System
    max_steps: int
    options: Options
    deadline: Deadline
    core: Core | None = None
    only_prove: bool = False

    def verdict(self) -> Certificate:
        try:
            steps = self._prove()
            self._prove_just_beside()
        except _Refuted as run:
            reason = f"The run from the witness {run.flaw}."
            return replace(self._certificate("refuted", reason), witness=run.witness, steps=run.steps)
        except OutOfTime:
            return self._certificate("undecided", "The time limit was reached; raise it, or try a smaller start set.")
        except Unfinished as stop:
            return self._certificate("undecided", f"No proof: {stop}.")
        if self.core is None:
            claim = f"Every run stays in a bounded set that recurs within {steps} steps"
        elif self.system.is_driven:
            claim = f"Every run enters an invariant set within {steps} steps and stays in it"
        else:
            claim = f"Every start reaches the core within {steps} steps and converges to the set point"
        reason = f"{claim}, with an input at every step and no limit broken."
        return replace(self._certificate("bounded" if self.system.is_driven else "stable", reason), steps=steps)

    def _certificate(self, verdict: str, reason: str) -> Certificate:
        """Its core is the plant states that are in the core while the rest of the loop is at the set point."""
        n, rest, core = self.system.first.x.size, self.system.rest, None
        if self.core is not None:
            core = Polytope.where(self.core.rows.of(Affine(np.eye(len(rest), n), np.append(np.zeros(n), rest[n:]))), n)
        return Certificate(verdict, "reach", reason, self.system.sets, core=core)

    def _prove(self) -> int:
        system, trials = self.system, list(trial_witnesses(self.system, self.max_steps + 1))
        try:
            self.core = self.core or find_core(system, typical_deviation(system, trials), self.deadline)
        except OutOfTime:
            raise
        except Unfinished as no_core:
            # With no core each run is long, so fewer are made.
            for witness in [*trials[:8], *near_the_middle(system)]:
                self._try(witness)
            if system.is_driven and self._hulls and (steps := recurs(system, self.max_steps, self.deadline)):
                return steps
            raise Unfinished(f"{no_core}; check the candidate near the set point") from None
        return self._arrive(self.core, self._slowest(trials))

    def _prove_just_beside(self) -> None:
        """Stretching a start set about its own middle does not move a thin one, so that is moved outward too."""
        domain = self.system.starts.domain
        if (domain.most - domain.least < 1e-3 * np.maximum(np.abs(domain.most), np.abs(domain.least))).any():
            try:
                replace(self, system=self.system.scaled(1 + STRETCH), only_prove=True)._prove()
            except OutOfTime:
                raise
            except (Unfinished, _Refuted):
                raise Unfinished("a start is within rounding of one that does not arrive; move it inward") from None

    @property
    def _hulls(self) -> bool:
        return self.system.size <= MAX_HULL_DIMENSION and self.options.engine != "milp"

    def _arrive(self, core: Core, slowest: int) -> int:
        system, engine, deadline = self.system, self.options.engine, self.deadline
        if self._hulls:
            with suppress(Unfinished):
                steps = by_hulls(
                    system, core, min(self.max_steps, 3 * slowest + 20), deadline.sooner(deadline.left / 3)
                )
                if steps is not None:
                    return steps
        few = engine == "regions" or (engine == "auto" and system.start_domain.dimension <= REGION_DIMENSIONS)
        exact = few and not system.lasting.sets
        while True:
            try:
                if exact:
                    return by_cells(system, core, self.max_steps, deadline)
                return by_unrolling(system, core, min(self.max_steps, slowest * 5 // 4 + 1), self.options, deadline)
            except Suspect as suspect:
                needed = self._slowest(suspect.witnesses)
                if exact or needed <= slowest:
                    raise Unfinished("a start on the very edge cannot be shown to arrive; shrink the set") from None
                slowest = needed

    def _slowest(self, witnesses: list[Witness]) -> int:
        steps = max(map(self._try, witnesses))
        if steps > self.max_steps:
            advice = "raise max_steps or shrink the start set"
            raise Unfinished(f"some start is not in the core after {self.max_steps} steps; {advice}")
        return steps

    def _try(self, witness: Witness) -> int:
        """The steps that this run takes to the core. One that refutes ends the search."""
        system, domain, enough = self.system, self.system.starts.domain, self.max_steps + 1
        start = domain.point(domain.coordinates(system.starts.joined(witness)))
        witness = {**witness, **system.starts.witness(start)}
        for name in system.lasting.sets:
            witness[name] = np.pad(witness[name], ((0, max(0, enough - len(witness[name]))), (0, 0)), "edge")
        lasting = lasting_rows(system, witness, enough if self.only_prove else LONG_RUN)
        ending = follow(system, start, lasting, self.core, self.deadline)
        if ending.flaw:
            shown = {name: value[: ending.steps + 1] if name in LASTING else value for name, value in witness.items()}
            raise _Refuted(ending.flaw, shown, ending.steps)
        return ending.steps if ending.arrived else enough
