"""The stored input of the nearest stored state."""

from numpy.typing import ArrayLike

from candidates.tables.table import Table, common_frame
from reference_controllers.mpc import MPC
from verify.arrays import Array
from verify.blocks.affine import Affine
from verify.blocks.lookup import Lookup, Nearest
from verify.geometry.sets import Polytope
from verify.loops.controller import Cost


class NearestPoint(Table):
    kind = "nearest_point"

    def build(self) -> tuple[Affine, Lookup, Cost]:
        return nearest_of(self.points, self.inputs)


def nearest_of(points: Array, inputs: Array) -> tuple[Affine, Lookup, Cost]:
    frame = common_frame(points)
    return frame, Nearest(frame(points), inputs), Cost.direct(points.size, points.size + inputs.size)


def nearest_point(reference: MPC, points: ArrayLike | None = None, *, domain: Polytope | None = None) -> Table:
    """The reference's input at the nearest of `points`, in the study's units. The first wins a tie.

    `domain` is the set over which `refine` grows the table.
    """
    table = NearestPoint(reference, domain)
    table._take(points)
    return table
