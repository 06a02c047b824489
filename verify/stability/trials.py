"""Single runs, which size the loop's states, estimate the steps needed, and may refute."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import suppress

import numpy as np

from verify.arrays import Array
from verify.errors import Unfinished
from verify.geometry.domain import Domain
from verify.loops.search import Witness
from verify.stability.system import System

TRIAL_RUNS = 24


def trial_witnesses(system: System, steps: int) -> Iterator[Witness]:
    """Seeded starts, corners first, under disturbances that are held or switch between extremes."""
    rng, domain = np.random.default_rng(0), system.starts.domain
    points = domain.sample(rng, 3 * TRIAL_RUNS)
    starts = [*np.unique(points[1::3], axis=0), *points[::3]]
    for index, s in enumerate(starts[: TRIAL_RUNS if domain.dimension or system.lasting.sets else 1]):
        witness = system.starts.witness(domain.point(s))
        for name, region in system.lasting.sets.items():
            fresh = Domain.of(region)
            extremes = np.array([fresh.point(row) for row in rng.choice([-1.0, 1.0], (16, fresh.dimension))])
            witness[name] = extremes[np.repeat(rng.integers(16, size=steps), (steps, 5, 1)[index % 3])[:steps]]
        yield witness


def near_the_middle(system: System) -> Iterator[Witness]:
    """Starts just off the middle along one axis, where a dead zone leaves an integrator at rest."""
    domain = system.starts.domain
    for axis in () if system.lasting.sets else np.eye(domain.dimension):
        yield system.starts.witness(domain.point(domain.centre + 1e-3 * axis))


def lasting_rows(system: System, witness: Witness, steps: int) -> Array:
    """What disturbs each step, a row each. With nothing that lasts, `steps` empty rows."""
    lasting = [witness[name] for name in system.lasting.sets]
    return np.hstack(lasting) if lasting else np.zeros((steps, 0))


def typical_deviation(system: System, witnesses: list[Witness]) -> Array:
    """How far each part of the state gets from rest in a few short runs."""
    farthest, steps = np.zeros(system.size), system.size + 5
    for witness in witnesses[:8]:
        with suppress(Unfinished):
            for state, _ in system.run(system.starts.joined(witness), lasting_rows(system, witness, steps)[:steps]):
                farthest = np.maximum(farthest, np.abs(state - system.rest))
    if system.dynamics.same_states:
        # A state that these runs leave alone is sized like the others. Limits far beyond them set no scale.
        x_size = system.dynamics.task.limits.x_size
        share = min(1.0, float((farthest[: len(x_size)] / x_size).max()) or 1.0)
        farthest[: len(x_size)] = np.maximum(farthest[: len(x_size)], share * x_size / 100)
    return np.where(farthest > 0, farthest, farthest.max() or 1.0)
