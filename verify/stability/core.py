"""A set around the equilibrium from which the loop is known to behave."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from verify.arrays import Array, Mask, nonzero
from verify.blocks.affine import Affine
from verify.blocks.block import Piece
from verify.deadline import Deadline
from verify.errors import Unfinished
from verify.geometry.cells import Cell
from verify.geometry.hulls import enclosure
from verify.geometry.invariant import maximal_invariant_set
from verify.geometry.sets import Polytope
from verify.stability.flow import Flow, Stopped
from verify.stability.system import System
from verify.systems.linear import spectral_radius
from verify.tolerances import BREACH

# The core is cut off at this many times the largest state seen, so that it is bounded.
EXTENT = 100.0
SETTLED = 1e-9
MAX_CONE_DIMENSION = 8
MAX_CONE_CELLS = 3000


@dataclass(frozen=True)
class Core:
    """From every state with rows <= 0, the run keeps all limits and converges, or under a disturbance stays bounded.

    The rows are -1 at the centre.
    """

    rows: Affine

    def holds(self, states: Array) -> bool:
        return bool((self.rows(states) <= 0).all())


def find_core(system: System, scale: Array, deadline: Deadline) -> Core:
    """`scale` is a typical deviation of each state. Raises Unfinished, saying why, if there is no core."""
    n, step = system.size, system.step
    lasting = system.lasting.domain if system.lasting.sets else None
    middle = np.zeros(0) if lasting is None else lasting.lift(lasting.centre)
    centre = system.rest
    for _ in range(5 if system.is_driven else 1):
        piece = step.graph.piece(np.append(centre, middle))
        if piece is None:
            raise Unfinished("the candidate has no input at the set point")
        law = step.after.of(piece.law)
        if (radius := spectral_radius(law.matrix[:, :n])) >= 1 - 1e-9:
            break
        centre = centre + np.linalg.solve(np.eye(n) - law.matrix[:, :n], law(np.append(centre, middle)) - centre)
    assert piece is not None
    rows, on_limit = _allowed(system, piece, scale)
    states = system.first.x.size
    near = np.minimum(scale[:states], system.dynamics.task.limits.x_size if system.dynamics.same_states else np.inf)
    at_rest = (np.abs(centre - system.rest)[:states] <= SETTLED * near + 1e-14 * np.abs(centre[:states])).all()
    room, slope = -rows(np.append(centre, middle)), np.abs(rows.matrix[:, :n]) @ scale
    # A set point may ride on a limit, which is then within it. The piece gets no such allowance.
    riding = on_limit & (np.abs(room) <= SETTLED * slope)
    inside = (riding | (room > 1e-8 * slope)).all()
    if inside and radius >= 1 - 1e-9:
        raise Unfinished(f"the loop is not stable at the set point (spectral radius {radius:.6g})")
    if inside and (at_rest or system.is_driven):
        return _linear_core(system, law, rows - riding * BREACH / 2, centre, middle, scale, deadline)
    if system.is_driven or n > MAX_CONE_DIMENSION or inside:
        raise Unfinished("the set point is not a fixed point inside one linear piece of the loop")
    try:
        return _cone_core(system, scale, deadline)
    except Stopped:
        raise Unfinished("runs from next to the set point break a limit or lose their input") from None


def _allowed(system: System, piece: Piece, scale: Array) -> tuple[Affine, Mask]:
    """The rows of the piece and of the limits, without those that hold whatever the state is; and which are limits."""
    size = np.append(scale, np.abs(system.lasting.domain.lift.matrix).sum(axis=1) if system.lasting.sets else [])
    excess = system.step.excess.of(piece.law)
    rows = Affine.stack([piece.rows, excess])
    terms = np.append(piece.terms(size), np.ones(excess.size))
    constant = np.abs(rows.matrix) @ size <= 1e-14 * terms
    real = ~(constant & (rows.offset <= 1e-12 * terms))
    return rows[real], (np.arange(rows.size) >= piece.rows.size)[real]


def _linear_core(
    system: System, law: Affine, rows: Affine, centre: Array, middle: Array, scale: Array, deadline: Deadline
) -> Core:
    """The maximal invariant set of the linear piece, inside that piece and the limits, for every disturbance."""
    n, edges = system.size, np.cumsum([0, *system.lasting.sizes])

    def pushed(through: Array) -> Array:
        """The support of the lasting sets about their middle."""
        parts = zip(system.lasting.sets.values(), edges, edges[1:], strict=False)
        return np.asarray(sum(each.support(through[:, a:b]) for each, a, b in parts) - through @ middle)

    H = np.vstack([rows.matrix[:, :n], np.eye(n), -np.eye(n)])
    h = np.concatenate([-rows(np.append(centre, middle)) - pushed(rows.matrix[:, n:]), EXTENT * scale, EXTENT * scale])
    too_small = Unfinished("the disturbance does not leave the loop within its linear piece")
    if (h <= 0).any():
        raise too_small
    distances = h / nonzero(np.abs(H) @ scale)
    size = scale * min(1.0, distances[distances > 1e-5].min(initial=1.0))
    allowed = Polytope(H / h[:, None], np.ones(len(h)))
    region = maximal_invariant_set(
        law.matrix[:, :n], allowed, size, lambda d: pushed(d @ law.matrix[:, n:]), deadline, bounded=True
    )
    if (region.h <= 0).any():
        raise too_small
    # Slightly inside, so that the tolerance of the LPs behind the set cannot matter.
    return Core(Affine(region.H, -region.H @ centre) / (region.h * (1 - 1e-7)) - 1.0)


def _cone_core(system: System, scale: Array, deadline: Deadline) -> Core:
    """Where several pieces meet at the equilibrium: a box that provably contracts.

    If every piece that meets a box N holds the equilibrium and fixes it, the step is positively homogeneous
    on N. If then some steps take a smaller box into its own half without leaving N, every start in it converges.
    """
    flow, rest = Flow(replace(system, sets=system.starts.sets), 0, deadline, merge=False), system.rest
    cube = Cell.cube(system.size)
    for radius in scale * 4.0 ** -np.arange(12)[:, None]:
        if _is_homogeneous(flow, cube.carrying(rest + cube.values * radius), rest, radius):
            break
    else:
        raise Unfinished("the set point is on a limit, or is not a fixed point of the pieces around it")
    start = radius / 1e3
    for merge_above in (1, MAX_CONE_CELLS):
        cells, farthest = [cube.carrying(rest + cube.values * start)], 1.0
        for _ in range(2000):
            cells = list(flow.images(cells))
            states = np.vstack([cell.values for cell in cells])
            reached = float(np.abs((states - rest) / start).max())
            farthest = max(farthest, reached)
            if reached <= 0.5:
                unit = Affine(np.eye(len(rest)), -rest) / (radius / farthest)
                return Core(Affine.stack([unit, -unit]) - 1.0)
            if reached > 1e3 or len(cells) > MAX_CONE_CELLS:
                break
            if len(cells) > merge_above and len(rest) <= 4:
                cells = [enclosure(states, 10.0 ** (len(rest) - 5))]
    raise Unfinished("several pieces meet at the set point, and no box around it was found to contract")


def _is_homogeneous(flow: Flow, box: Cell, rest: Array, radius: Array) -> bool:
    try:
        for part in flow.parts(box):
            states = part.values[:, : len(rest)]
            piece = flow.step.graph.piece(part.weights() @ states)
            if piece is None:
                return False
            law, room = flow.step.after.of(piece.law), SETTLED * piece.terms(np.abs(rest) + radius)
            fixed = np.abs(law(rest) - rest) <= SETTLED * 1e-3 * radius + 1e-14 * np.abs(rest)
            if not (fixed.all() and (piece.rows(np.vstack([states, rest])) <= room).all()):
                return False
    except Stopped:
        return False
    return True
