"""Linear plants in discrete time."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from verify.arrays import Array, matrix, nonzero, numbers, positive, square, vector
from verify.errors import InputError
from verify.systems.linear import zero_order_hold

MAX_STATES = 1000


class Plant:
    """x+ = A x + B u + Bd d, y = C x + D u.

    `Bd` and `C` default to the identity. With `continuous`, A, B and a given Bd are sampled every `dt`
    with a zero-order hold. In place of A and B, pass a python-control or SciPy system.
    """

    def __init__(
        self,
        A: Any,
        B: ArrayLike | None = None,
        *,
        Bd: ArrayLike | None = None,
        C: ArrayLike | None = None,
        D: ArrayLike | None = None,
        dt: float | None = None,
        continuous: bool = False,
    ) -> None:
        if B is None:
            A, B, own_C, own_D, dt, continuous = _unpack(A, dt)
            C, D = (own_C, own_D if D is None else D) if C is None else (C, D)
        self.A = square("A", A)
        n = len(self.A)
        if n > MAX_STATES:
            raise InputError("A", f"has {n} states; the limit is {MAX_STATES}")
        self.B = matrix("B", B, rows=n)
        self.has_Bd = Bd is not None
        self.Bd = np.eye(n) if Bd is None else matrix("Bd", Bd, rows=n)
        self.C = np.eye(n) if C is None else matrix("C", C, columns=n)
        no_D = D is None or (numbers("D", D).size == 1 and not np.any(D))
        self.D: Array = np.zeros((self.outputs, self.inputs))
        if D is not None and not no_D:
            self.D = matrix("D", D, self.outputs, self.inputs)
        if continuous and dt is None:
            raise InputError("dt", "is needed to sample a continuous plant")
        self.dt = 1.0 if dt is None else positive("dt", dt)
        if continuous:
            with np.errstate(all="ignore"):
                self.A, both = zero_order_hold(self.A, np.hstack([self.B, self.Bd]), self.dt)
            if not (np.isfinite(self.A).all() and np.isfinite(both).all()):
                raise InputError("dt", "is so long that the sampled plant overflows")
            self.B, self.Bd = both[:, : self.inputs], both[:, self.inputs :] if self.has_Bd else self.Bd

    def __repr__(self) -> str:
        return f"Plant({self.states} states, {self.inputs} inputs, {self.outputs} outputs, dt={self.dt:g})"

    @property
    def states(self) -> int:
        return len(self.A)

    @property
    def inputs(self) -> int:
        return int(self.B.shape[1])

    @property
    def outputs(self) -> int:
        return len(self.C)

    @property
    def disturbances(self) -> int:
        return int(self.Bd.shape[1])

    def settled(self, through: Array) -> Array:
        """(I - A)^-1 through: the state at rest under a unit of each constant input."""
        if np.abs(np.linalg.eigvals(self.A) - 1).min() < 1e-7:
            raise InputError("plant", "has an integrator, so it has no steady-state gain")
        return np.asarray(np.linalg.solve(np.eye(self.states) - self.A, through), dtype=float)

    def equilibrium(self, x_setpoint: ArrayLike | None, u_setpoint: ArrayLike | None) -> tuple[Array, Array]:
        """The pair with x = A x + B u that has the given parts, corrected for their rounding."""
        n, m = self.states, self.inputs
        x = np.zeros(n) if x_setpoint is None else vector("x_setpoint", x_setpoint, n)
        u = np.zeros(m) if u_setpoint is None else vector("u_setpoint", u_setpoint, m)
        point, drift = np.concatenate([x, u]), np.hstack([self.A - np.eye(n), self.B])
        missing = np.repeat([x_setpoint is None, u_setpoint is None], [n, m])
        lengths = nonzero(np.linalg.norm(drift, axis=0))
        point[missing] = np.linalg.lstsq((drift / lengths)[:, missing], -drift @ point)[0] / lengths[missing]
        terms = np.abs(np.hstack([self.A, self.B])) @ np.abs(point) + np.abs(point[:n])
        terms = nonzero(np.maximum(terms, 1e-9 * terms.max()))
        error = drift @ point / terms
        if np.abs(error).max() > 1e-6:
            state = int(np.abs(error).argmax())
            cause = f"is not an equilibrium: state {state + 1} moves by {(drift @ point)[state]:.3g} a step"
            raise InputError("u_setpoint" if x_setpoint is None else "x_setpoint", cause)
        if np.abs(error).max() > 1e-14:
            point -= np.abs(point) * np.linalg.lstsq(drift * np.abs(point) / terms[:, None], error)[0]
        return point[:n], point[n:]


def as_plant(plant: Any) -> Plant:
    return plant if isinstance(plant, Plant) else Plant(plant)


def _unpack(system: Any, dt: float | None) -> tuple[Array, Array, Array, Array, float | None, bool]:
    """A, B, C, D, dt and whether time is continuous, from a python-control or SciPy system."""
    if hasattr(system, "to_ss"):
        system = system.to_ss()
    if not all(hasattr(system, name) for name in ("A", "B", "C", "D", "dt")):
        raise InputError("B", "is missing: give A and B, or a python-control or SciPy system")
    # Continuous time is dt = None in SciPy and dt = 0 in python-control; True means discrete, period unknown.
    continuous = not system.dt
    if not continuous and system.dt is not True:
        if dt is not None and not np.isclose(dt, system.dt):
            raise InputError("dt", f"is {dt:g}, but the system is already sampled every {system.dt:g}")
        dt = float(system.dt)
    return system.A, system.B, system.C, system.D, dt, continuous
