"""What the tables have in common."""

from __future__ import annotations

from copy import copy
from functools import cached_property
from typing import Self

import numpy as np
from numpy.typing import ArrayLike

from candidates.saturation import saturate
from reference_controllers.explicit import table_domain
from reference_controllers.mpc import MPC, require_mpc
from verify.arrays import Array, matrix
from verify.blocks.affine import Affine
from verify.blocks.graph import Graph, GraphBuilder
from verify.blocks.lookup import Lookup
from verify.errors import InputError
from verify.geometry.sets import Polytope
from verify.loops.controller import Controller, Cost

MAX_POINTS = 20_000


class Table(Controller):
    """u = lookup(frame(readings)), clipped to the input limits if `clips`.

    `refinement` has a row (size, lower, upper) for each table on the way to this one.
    """

    kind: str
    clips = False
    refinement: tuple[tuple[int, float | None, float | None], ...] = ()

    def __init__(self, reference: MPC, domain: Polytope | None) -> None:
        self.reference = require_mpc(reference, state_feedback=True)
        self.task, self.reads = reference.task, reference.reads
        self.centre = self.task.centre(self.reads)
        self._domain = domain if domain is None else table_domain(reference, domain)

    @cached_property
    def domain(self) -> Polytope:
        return table_domain(self.reference, self._domain)

    @cached_property
    def points(self) -> Array:
        """Where the reference was sampled. Unless they are given, a table starts from the set point."""
        return self.centre[None]

    @cached_property
    def inputs(self) -> Array:
        """The reference's input at each point."""
        found = [self.reference(point) for point in self.points]
        for index, value in enumerate(found):
            if value is None:
                where = f"point {index + 1}, {self.points[index].tolist()},"
                raise InputError("points", f"{where} is outside the reference's feasible set")
        return np.array(found)

    def _take(self, points: ArrayLike | None) -> None:
        if points is not None:
            self.points = matrix("points", points, columns=len(self.centre))
            if len(self.points) > MAX_POINTS:
                raise InputError("points", f"has {len(self.points)} rows; the limit is {MAX_POINTS}")
            self.inputs  # noqa: B018 - an infeasible point is reported now

    def build(self) -> tuple[Affine, Lookup, Cost]:
        """The frame, the lookup and the cost."""
        raise NotImplementedError

    @cached_property
    def parts(self) -> tuple[Affine, Lookup, Cost]:
        return self.build()

    @cached_property
    def law(self) -> Graph:  # type: ignore[override]
        frame, lookup, _ = self.parts
        graph = GraphBuilder(len(self.centre))
        u = graph.apply(lookup, frame)
        return graph.finish(saturate(graph, self.task, u) if self.clips else u)

    @property
    def cost(self) -> Cost:  # type: ignore[override]
        return self.parts[2]

    @property
    def size(self) -> int:
        return len(self.points)

    def grown(self, point: Array) -> Self | None:
        """The table with an entry for this point too, or None if that adds nothing."""
        value, extent = self.reference(point), np.ptp(np.vstack([self.points, point]), axis=0)
        if value is None or (np.abs(self.points - point) <= 1e-9 * extent).all(axis=1).any():
            return None
        larger = copy(self)
        for stale in ("simplices", "parts", "law"):
            larger.__dict__.pop(stale, None)
        larger.points, larger.inputs = np.vstack([self.points, point]), np.vstack([self.inputs, value])
        return larger

    def details(self) -> dict[str, object]:
        found: dict[str, object] = {"size": self.size, "points": self.points.tolist()}
        if self.refinement:
            found["refinement"] = [dict(zip(("size", "lower", "upper"), row, strict=True)) for row in self.refinement]
        return found


def common_frame(points: Array, least: float = 0.0) -> Affine:
    """Centres the points and scales them by one factor for all axes, which changes no distance's order."""
    middle = (points.max(axis=0) + points.min(axis=0)) / 2
    radius = max(float(np.abs(points - middle).max()), least) or 1.0
    return Affine(np.eye(len(middle)), -middle) / radius
