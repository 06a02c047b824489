"""What stands between a controller and its plant: observer, disturbance model and model error."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from verify.arrays import Array, matrix, one_of, square, vector, weight
from verify.errors import InputError
from verify.systems.linear import lqr, spectral_radius, unstabilisable_mode
from verify.systems.plant import Plant


@dataclass(frozen=True, eq=False)
class Observer:
    """e+ = A e + B u + L (y - C e), on the controller's model. The controller is given e for the state.

    "luenberger" takes `L`, or the `poles` of A - L C. "kalman" takes the covariances of the
    disturbance d and of the measurement noise, and uses the steady-state predictor gain.
    """

    kind: str = "luenberger"
    L: ArrayLike | None = None
    poles: ArrayLike | None = None
    process_noise: ArrayLike | None = None
    measurement_noise: ArrayLike | None = None

    def gain(self, plant: Plant) -> Array:
        one_of("kind", self.kind, ("luenberger", "kalman"))
        foreign = ("L", "poles") if self.kind == "kalman" else ("process_noise", "measurement_noise")
        for key in foreign:
            if getattr(self, key) is not None:
                raise InputError(key, f"is not a key of a {self.kind} observer")
        if (mode := unstabilisable_mode(plant.A.T, plant.C.T)) is not None:
            raise InputError("", f"the outputs do not show the plant's mode at {mode:.4g}, so none is stable")
        gain = self._kalman(plant) if self.kind == "kalman" else self._luenberger(plant)
        if (radius := spectral_radius(plant.A - gain @ plant.C)) >= 1:
            key = "L" if self.poles is None else "poles"
            raise InputError(key, f"leaves A - L C unstable (spectral radius {radius:.4g})")
        return gain

    def _kalman(self, plant: Plant) -> Array:
        for key in ("process_noise", "measurement_noise"):
            if getattr(self, key) is None:
                raise InputError(key, "is missing; a Kalman observer needs both covariances")
        assert self.process_noise is not None and self.measurement_noise is not None
        W = weight("process_noise", self.process_noise, plant.disturbances)
        V = weight("measurement_noise", self.measurement_noise, plant.outputs, definite=True)
        return kalman_gain("process_noise", plant.A, plant.C, plant.Bd @ W @ plant.Bd.T, V)

    def _luenberger(self, plant: Plant) -> Array:
        if self.L is not None and self.poles is None:
            return matrix("L", self.L, plant.states, plant.outputs)
        if self.L is not None or self.poles is None:
            raise InputError("L", "give either L or poles")
        from scipy.signal import place_poles

        poles = vector("poles", self.poles, plant.states)
        try:
            return np.asarray(place_poles(plant.A.T, plant.C.T, poles).gain_matrix.T)
        except ValueError as error:
            raise InputError("poles", f"cannot be placed: {error}") from None


def kalman_gain(key: str, A: Array, C: Array, W: Array, V: Array) -> Array:
    """The steady-state predictor gain for state noise W and measurement noise V: the dual of the LQR."""
    try:
        return lqr(A.T, C.T, W, V)[0].T
    except InputError:
        raise InputError(key, "gives no stable Kalman filter: noise must reach every integrating mode") from None


@dataclass(frozen=True, eq=False)
class DisturbanceModel:
    """d+ = A d + B w. C_input d adds to the input, C_state d enters through Bd, C_output d adds to the output.

    The search's `d0` is its first state, and the search's `disturbance` is w.
    """

    A: ArrayLike
    B: ArrayLike | None = None
    C_input: ArrayLike | None = None
    C_state: ArrayLike | None = None
    C_output: ArrayLike | None = None

    def matrices(self, plant: Plant) -> tuple[Array, Array, Array, Array]:
        """A, B, and what d adds to the next state and to the output."""
        A = square("A", self.A)
        if self.C_input is None and self.C_state is None and self.C_output is None:
            raise InputError("", "acts on nothing: give C_input, C_state or C_output")

        def through(key: str, rows: int) -> Array:
            value = getattr(self, key)
            return np.zeros((rows, len(A))) if value is None else matrix(key, value, rows, len(A))

        on_input = through("C_input", plant.inputs)
        on_state = plant.B @ on_input + plant.Bd @ through("C_state", plant.disturbances)
        on_output = plant.D @ on_input + through("C_output", plant.outputs)
        return A, np.eye(len(A)) if self.B is None else matrix("B", self.B, rows=len(A)), on_state, on_output


@dataclass(frozen=True, eq=False)
class Loop:
    """The loop in which both controllers run. By default they see the state of their own model."""

    observer: Observer | None = None
    disturbance_model: DisturbanceModel | None = None
    true_plant: Plant | None = None

    @property
    def is_ideal(self) -> bool:
        return self.observer is None and self.disturbance_model is None and self.true_plant is None
