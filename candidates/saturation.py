"""Keeping a simple law's input within the input limits."""

import numpy as np

from verify.blocks.affine import Affine
from verify.blocks.clip import Clip
from verify.blocks.graph import GraphBuilder
from verify.blocks.qp_builder import QPBuilder
from verify.loops.controller import Task


def saturate(graph: GraphBuilder, task: Task, u: Affine) -> Affine:
    """u clipped to the input limits. If they are not a box, the nearest input within them."""
    limit, centre = task.limits.u, task.u_setpoint
    if not len(limit):
        return u
    if (ends := limit.box()) is not None:
        return graph.apply(Clip(*ends), u)
    qp = QPBuilder(u.size)
    nearest = qp.variables(u.size)
    qp.cost(nearest - qp.parameters, np.eye(u.size))
    qp.limit(limit.excess(nearest + centre), np.ones(len(limit)))
    return graph.apply(qp.finish(nearest, total=True), u - centre) + centre
