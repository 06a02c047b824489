"""The stored input of the nearest stored state."""

import numpy as np
from numpy.typing import ArrayLike

from candidates.tables.table import Table, common_frame
from reference_controllers.mpc import MPC
from verify.blocks.affine import Affine
from verify.blocks.lookup import Lookup
from verify.geometry.sets import Polytope
from verify.loops.controller import Cost


class NearestPoint(Table):
    kind = "nearest_point"

    def build(self) -> tuple[Affine, Lookup, Cost]:
        """|x - p|^2 less the |x|^2 that all entries share is affine in x."""
        frame = common_frame(self.points)
        scores = [Affine(-2 * point[None], np.array([point @ point])) for point in frame(self.points)]
        laws = [Affine(np.zeros((len(u), frame.size)), u) for u in self.inputs]
        return frame, Lookup(scores, laws), Cost.direct(self.points.size, self.points.size + self.inputs.size)


def nearest_point(reference: MPC, points: ArrayLike | None = None, *, domain: Polytope | None = None) -> Table:
    """The reference's input at the nearest of `points`, in the study's units. The first wins a tie.

    `domain` is the set over which `refine` grows the table.
    """
    table = NearestPoint(reference, domain)
    table._take(points)
    return table
