"""Linear interpolation between stored inputs."""

from functools import cached_property
from typing import Self

import numpy as np
from numpy.typing import ArrayLike

from candidates.tables.table import Table
from candidates.tables.triangulation import check_spread, triangulate
from reference_controllers.mpc import MPC
from verify.arrays import Array, Indices
from verify.blocks.affine import Affine
from verify.blocks.lookup import Lookup
from verify.deadline import Deadline
from verify.geometry.hulls import hull_rows, hull_vertices
from verify.geometry.sets import Polytope
from verify.loops.controller import Cost
from verify.loops.feasible import feasible_part
from verify.tolerances import FEASIBILITY


class Delaunay(Table):
    kind = "delaunay"

    @cached_property
    def corners(self) -> Array:
        """The vertices of the set to be covered. They lie exactly on its boundary, or no table would cover it."""
        vertices = feasible_part(self.reference.law, self.domain, Deadline())[1]
        check_spread("domain", vertices)
        return vertices[hull_vertices(vertices)]

    @cached_property
    def points(self) -> Array:
        at_corner = (np.abs(self.corners - self.centre) <= 1e-9 * np.ptp(self.corners, axis=0)).all(axis=1)
        usable = not at_corner.any() and self.reference(self.centre) is not None
        return np.vstack([self.centre, self.corners]) if usable else self.corners

    @cached_property
    def simplices(self) -> Indices:
        return triangulate(self.points)

    def build(self) -> tuple[Affine, Lookup, Cost]:
        return interpolation(self.points, self.inputs, self.simplices)

    def grown(self, point: Array) -> Self | None:
        """A point just inside the hull goes onto it. Else a sliver would keep the old values on the boundary."""
        frame, lookup, _ = self.parts
        assert lookup.domain is not None
        depth = lookup.domain(frame(point))
        if depth.max() <= FEASIBILITY and (near := depth > -1e-7).any():
            step = np.linalg.lstsq(lookup.domain.matrix[near], -depth[near], rcond=1e-3)[0]
            point = point + step / np.diag(frame.matrix)
        return super().grown(point)


def interpolation(points: Array, inputs: Array, simplices: Indices) -> tuple[Affine, Lookup, Cost]:
    least, most = points.min(axis=0), points.max(axis=0)
    frame = (Affine.variables(0, len(least)) - (most + least) / 2) / ((most - least) / 2)
    local, corners = frame(points), frame.size + 1
    # Row i of a simplex's matrix gives the barycentric coordinate of its vertex i.
    matrices = np.linalg.inv(np.column_stack([local, np.ones(len(local))])[simplices].transpose(0, 2, 1))
    rows = -matrices / np.linalg.norm(matrices[:, :, :-1], axis=2, keepdims=True)
    scores, laws = (
        [Affine(each[:, :-1], each[:, -1]) for each in stack]
        for stack in (rows, inputs[simplices].transpose(0, 2, 1) @ matrices)
    )
    cost = Cost.direct((simplices.size + inputs.shape[1]) * corners, points.size + inputs.size + simplices.size)
    return frame, Lookup(scores, laws, hull_rows(local)), cost


def delaunay(reference: MPC, points: ArrayLike | None = None, *, domain: Polytope | None = None) -> Table:
    """Interpolates the reference between `points` on their Delaunay simplices. It has no input outside their hull.

    Without `points`, it holds the set point and the vertices of `domain`, as far as the reference is feasible.
    """
    table = Delaunay(reference, domain)
    table._take(points)
    if points is not None:
        check_spread("points", table.points)
    else:
        table.domain  # noqa: B018 - a missing domain is reported now
    return table
