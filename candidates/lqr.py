"""The saturated LQR: no optimisation at all."""

from numpy.typing import ArrayLike

from candidates.saturation import saturate
from reference_controllers.mpc import MPC, require_mpc
from verify.arrays import Array, matrix, numbers
from verify.blocks.graph import GraphBuilder
from verify.loops.controller import Controller, Cost


class SaturatedLQR(Controller):
    K: Array

    def __init__(self, reference: MPC, K: ArrayLike | None) -> None:
        self.task, self.reads = reference.task, reference.reads
        n, m = self.task.plant.states, self.task.plant.inputs
        if K is None:
            self.K = reference.model.regulator[0] @ reference.projection[0]
        else:
            if numbers("K", K).size != m * (n + m):
                self.reads = ("x",)
            self.K = matrix("K", K, m, len(self.task.centre(self.reads)))
        graph = GraphBuilder(self.K.shape[1])
        u = -self.K @ (graph.input - self.task.centre(self.reads)) + self.task.u_setpoint
        self.law = graph.finish(saturate(graph, self.task, u))
        self.cost = Cost.direct(self.K.size, self.K.size + len(self.task.limits.u))

    def details(self) -> dict[str, object]:
        return {"K": self.K.tolist()}


def saturated_lqr(reference: MPC, K: ArrayLike | None = None) -> Controller:
    """u = -K x about the set point, clipped to the input limits. K defaults to the reference's LQR gain."""
    return SaturatedLQR(require_mpc(reference, state_feedback=True), K)
