"""Self-optimizing control: holding a combination c = H y of measurements at its nominal value."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from reference_controllers.steady_state import SteadyState, require_steady
from verify.arrays import Array, count, matrix, nonzero, one_of, vector
from verify.blocks.affine import Affine
from verify.blocks.block import Wall
from verify.blocks.graph import GraphBuilder
from verify.errors import InputError
from verify.loops.controller import Cost
from verify.loops.steady import Policy

METHODS = ("exact_local", "nullspace")


class Nominal:
    """The optimum at d = 0. The constraints active there are controlled: u = held(d) + free v."""

    def __init__(self, reference: SteadyState) -> None:
        economics = reference.economics
        m, k = economics.inputs, economics.disturbances
        piece = reference.qp.piece(np.zeros(k))
        if isinstance(piece, Wall):
            raise InputError("reference", "is infeasible at the nominal disturbance, zero")
        self.law, self.y = piece.law, economics.Gy @ piece.law.offset
        self.F = economics.Gy @ piece.law.matrix + economics.Gyd
        rows = (economics.excess / economics.sizes).padded(m + k)[:, :m]
        tight = np.abs(economics.excess(np.append(piece.law.offset, np.zeros(k))) / economics.sizes) < 1e-9
        pressed = np.abs(reference.Juu @ piece.law.offset + reference.Ju).max() > 1e-9 * np.abs(reference.Ju).max()
        scale = np.diag(reference.Juu) ** -0.5
        _, values, axes = np.linalg.svd(rows[tight & pressed] * scale)
        self.free = (axes[(values > 1e-10 * values.max(initial=0.0)).sum() :] * scale).T
        self.free = self.free / np.abs(self.free).max(axis=0)
        self.Gy = economics.Gy @ self.free


def selection(reference: SteadyState, H: ArrayLike | None, controlled: Sequence[int] | None) -> Array:
    """The given H, or the one that picks the `controlled` measurements, counted from 1."""
    measurements = len(reference.economics.Gy)
    if H is not None and controlled is None:
        return matrix("H", H, columns=measurements)
    if H is not None or controlled is None:
        raise InputError("H", "give either H or controlled")
    return np.eye(measurements)[[count("controlled", index, most=measurements) - 1 for index in controlled]]


def designed(reference: SteadyState, method: str, disturbance_size: ArrayLike, noise_size: ArrayLike | None) -> Array:
    """H with H Gy = I. With F the optimal sensitivity of y to d, the nullspace method makes H F = 0, with the
    least noise gain; the exact local method minimises |H [F Wd, Wn]|, and with it the average and the worst loss.
    """
    one_of("method", method, METHODS)
    nominal = Nominal(reference)
    Gy, F = nominal.Gy, nominal.F * vector("disturbance_size", disturbance_size, nominal.F.shape[1])
    noise = np.zeros(len(F)) if noise_size is None else vector("noise_size", noise_size, len(F))
    if method == "exact_local" and not noise.any():
        raise InputError("noise_size", "is needed by the exact local method; without noise use 'nullspace'")
    units = nonzero(
        np.abs(np.hstack([Gy / nonzero(np.abs(Gy).max(axis=0)), F / nonzero(np.abs(F).max(axis=0))])).max(axis=1)
    )
    exact, soft = Gy, np.hstack([F, np.diag(noise)])
    if method == "nullspace":
        exact, soft = np.hstack([Gy, F]), np.diag(noise if noise.any() else units)
    exact, soft = exact / units[:, None], soft / units[:, None]
    lengths = nonzero(np.linalg.norm(exact, axis=0))
    wanted = np.eye(Gy.shape[1], exact.shape[1]) / lengths
    left, values, right = np.linalg.svd(exact / lengths)
    rank = int((values > 1e-9).sum())
    H = wanted @ right[:rank].T / values[:rank] @ left[:, :rank].T
    if (np.abs(H @ (exact / lengths) - wanted) > 1e-7 * np.abs(wanted).max(axis=1, keepdims=True, initial=0.0)).any():
        needed = f"one for each free input{' and each disturbance' * (method == 'nullspace')}, {exact.shape[1]} in all"
        raise InputError("method", f"too few independent measurements: there are {rank}, and it needs {needed}")
    spare = left[:, rank:].T
    H = H - np.linalg.lstsq((spare @ soft).T, (H @ soft).T)[0].T @ spare
    return np.asarray(H / units)


def checked_gain(H: Array, Gy: Array) -> Array:
    """H Gy, which must be square and invertible for the set points to fix the inputs."""
    if len(H) != Gy.shape[1]:
        raise InputError("H", f"must control {Gy.shape[1]} variables, one for each free input, not {len(H)}")
    gain, terms = H @ Gy, np.abs(H) @ np.abs(Gy)
    rows = nonzero(terms.max(axis=1, initial=0.0))[:, None]
    if np.linalg.svd(gain / rows / nonzero((terms / rows).max(axis=0, initial=0.0)))[1].min(initial=1.0) < 1e-10:
        raise InputError("H", "H Gy is singular, so these controlled variables do not fix the inputs")
    return gain


class HeldCombination(Policy):
    """The inputs settle where H (y + noise) has its nominal value. With no H they stay where they are."""

    def __init__(self, reference: SteadyState, H: Array | None) -> None:
        self.economics, self.H = reference.economics, H
        nominal = Nominal(reference)
        graph = GraphBuilder(self.economics.disturbances + len(nominal.F))
        d, noise = graph.inputs([self.economics.disturbances, len(nominal.F)])
        u = Affine.constant(nominal.law.offset)
        if H is not None:
            # Starting from the nominal region's optimum, the free inputs move until c is back at its set point.
            u = nominal.law.of(d) - nominal.free @ np.linalg.solve(checked_gain(H, nominal.Gy), H) @ (
                nominal.F @ d + noise
            )
        self.law = graph.finish(u)
        gains = 0 if H is None else int(np.count_nonzero(H))
        self.cost = Cost.direct(gains, gains + self.economics.inputs)

    def details(self) -> dict[str, object]:
        return {} if self.H is None else {"H": self.H.tolist()}


def constant_setpoints(
    reference: SteadyState, H: ArrayLike | None = None, *, controlled: Sequence[int] | None = None
) -> Policy:
    """Hold the `controlled` measurements, or H y, at their nominal values. With neither, hold the inputs."""
    reference = require_steady(reference)
    return HeldCombination(reference, None if H is None and controlled is None else selection(reference, H, controlled))


def self_optimizing(
    reference: SteadyState,
    method: str = "nullspace",
    *,
    disturbance_size: ArrayLike = 1.0,
    noise_size: ArrayLike | None = None,
) -> Policy:
    """Hold c = H y, with H by the "nullspace" or the "exact_local" method for these sizes of d and of the noise."""
    return HeldCombination(reference, designed(require_steady(reference), method, disturbance_size, noise_size))
