"""Single runs that disprove stability."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from verify.arrays import Array, nonzero
from verify.blocks.affine import Affine
from verify.deadline import Deadline
from verify.errors import NumericalTrouble
from verify.geometry.sets import Polytope
from verify.stability.core import Core
from verify.stability.system import System
from verify.systems.linear import lyapunov
from verify.tolerances import BREACH

LONG_RUN = 3000
LONGEST_CYCLE = 200


@dataclass(frozen=True)
class Ending:
    """How a run went. `flaw` is the end of a sentence, if the run refutes stability."""

    states: Array
    arrived: bool = False
    flaw: str = ""

    @property
    def steps(self) -> int:
        return len(self.states) - 1


def follow(system: System, start: Array, lasting: Array, core: Core | None, deadline: Deadline) -> Ending:
    """Run until the core is reached, something refutes stability, or `lasting` ends."""
    states, names = [], system.dynamics.task.limits.names
    try:
        for step, (state, signals) in enumerate(system.run(start, lasting)):
            deadline.check()
            states.append(state)
            if core is not None and core.holds(state):
                return Ending(np.array(states), arrived=True)
            if signals is None:
                return Ending(np.array(states), flaw=f"has no input at step {step}")
            excess = system.step.excess(signals)
            if excess.max(initial=0.0) > BREACH:
                states.append(system.step.after(signals))
                return Ending(np.array(states), flaw=f"breaks {names[excess.argmax()]} in move {step + 1}")
            if step >= 16 and step & (step - 1) == 0 and _never_returns(system, state):
                return Ending(np.array(states), flaw=f"is proved from step {step} on never to return to the set point")
    except NumericalTrouble:
        pass
    run = np.array(states).reshape(-1, system.size)
    return Ending(run, flaw=_cycle(system, run) if len(run) >= LONG_RUN and not system.is_driven else "")


def _cycle(system: System, states: Array) -> str:
    """A run that repeats itself to rounding after thousands of steps has settled: it is not passing by."""
    n = system.first.x.size
    away = np.abs(states[:, :n] - system.rest[:n])
    scale = system.dynamics.task.limits.x_size if system.dynamics.same_states else nonzero(away.max(axis=0))
    for period in range(1, LONGEST_CYCLE + 1):
        last, before = states[-period:], states[-2 * period : -period]
        distance = float((away[-period:] / scale).max())
        drift = np.abs(last - before)[:, :n] / scale
        steady = (np.abs(last - before) <= 1e-13 * np.abs(states).max(axis=0)).all()
        if steady and distance > 1e-7 and drift.max() <= 1e-11 * distance + 1e-15:
            if period == 1:
                return f"settles at x = {np.array2string(states[-1, :n], precision=6)}, not at the set point"
            return f"ends in a cycle of {period} steps"
    return ""


def _never_returns(system: System, state: Array) -> bool:
    try:
        return _beyond_recall(system, state) or (not system.is_driven and _stays_away(system, state))
    except np.linalg.LinAlgError:
        return False


def _beyond_recall(system: System, state: Array) -> bool:
    """For w'A = z w' with |z| > 1, |w'x| grows without bound once it is above max |w'(B u + Bd d)| / (|z| - 1)."""
    dynamics, disturbance = system.dynamics, system.sets.get("disturbance")
    plant, limit = dynamics.plant, dynamics.task.limits.u
    rest, u_rest = system.rest[: plant.states], dynamics.task.u_setpoint
    largest = np.abs(np.array(Polytope(limit.H, limit.h).bounds) - u_rest).max(axis=0)
    if dynamics.filter or not np.isfinite(largest).all():
        return False
    values, vectors = np.linalg.eig(plant.A.T)
    push = np.abs(vectors.T @ plant.B) @ largest + np.abs((plant.A @ rest + plant.B @ u_rest - rest) @ vectors)
    if disturbance is not None:
        push += np.abs(vectors.T @ plant.Bd) @ np.abs(disturbance.bounds).max(axis=0)
    size = np.abs((state[: plant.states] - rest) @ vectors)
    return bool(((np.abs(values) > 1.001) & (size * (np.abs(values) - 1) > 1.01 * push)).any())


def _stays_away(system: System, state: Array) -> bool:
    """Whether the run provably stays in its present piece for ever, and does not converge there.

    In the piece the state, with a constant appended, splits into a part that fades, which a Lyapunov function
    bounds, and a part that lasts. If the lasting modes z_j are real and positive, a signal g never falls as
    long as g, (shift - 1) g, (shift - 1)(shift - z_2) g, ... all start at or above zero.
    """
    from scipy.linalg import schur, solve_sylvester

    piece = system.step.graph.piece(state)
    within_rounding = (np.abs(state - system.rest) <= 1e-10 * np.abs(system.rest).max())[: system.first.x.size].all()
    if piece is None or within_rounding:
        return False
    law, n = system.step.after.of(piece.law), system.size
    scale = np.append(np.abs(state - system.rest) + 1e-6 * np.abs(state - system.rest).max(), 1.0)
    if not scale.all():
        return False
    back = Affine(np.eye(n, n + 1) * scale, system.rest)
    step = (
        np.block([[law.matrix, (law(system.rest) - system.rest)[:, None]], [np.zeros(n), 1.0]]) * scale / scale[:, None]
    )
    T, U, fading = schur(step, sort=lambda re, im: re * re + im * im < (1 - 1e-4) ** 2)
    coupling = solve_sylvester(T[:fading, :fading], -T[fading:, fading:], -T[:fading, fading:]) if fading else T[:0]
    now = U.T @ (np.append(state - system.rest, 1.0) / scale)
    faded, lasting = now[:fading] - coupling @ now[fading:], now[fading:]
    modes = np.linalg.eigvals(T[fading:, fading:])
    local = piece.rows.of(back)
    rows = np.column_stack([local.matrix[:, :n], local.offset])
    rows = rows[np.abs(piece.rows.matrix) @ scale[:n] > 1e-13 * piece.terms(np.abs(state))]
    if not len(rows):  # a linear loop: it diverges if a growing mode holds much of the state
        values, vectors = np.linalg.eig(step[:n, :n].T)
        share = np.abs((state - system.rest) / scale[:n] @ vectors)
        if np.abs(step[:n, n]).max() < 1e-9 and (share[np.abs(values) > 1 + 1e-6] > 1e-3).any():
            return True
    if np.abs(modes.imag).max() > 1e-4 or modes.real.min() < 0:
        return False
    # Distance from the set point, along the present state, must not fall either.
    outward = np.append((state - system.rest) / scale[:n] * (np.arange(n) < system.first.x.size), -0.1)
    signals = np.vstack([-rows, outward]) @ U
    wobble = np.zeros(len(signals))
    if fading:
        P = lyapunov(T[:fading, :fading], np.eye(fading))
        wobble = np.sqrt(
            (signals[:, :fading] * np.linalg.solve(P, signals[:, :fading].T).T).sum(axis=1) * (faded @ P @ faded)
        )
    g = signals[:, :fading] @ coupling + signals[:, fading:]
    size = np.abs(signals).sum(axis=1)
    if not (g @ lasting > wobble + 1e-6 * size).all():
        return False
    # Integrators come out of an eigenvalue solver slightly off one.
    exact = np.where(np.abs(modes - 1) < 1e-4, 1.0, modes.real)
    for mode in exact[np.argsort(exact != 1, kind="stable")]:
        if mode > 1 and np.abs(lasting).max() < 1e-6:
            return False  # balanced on a growing mode, so rounding decides which way it falls
        lasting = T[fading:, fading:] @ lasting - mode * lasting
        if (g @ lasting < -1e-13 * size).any():
            return False
    return bool(np.abs(lasting).max() < 1e-13)
