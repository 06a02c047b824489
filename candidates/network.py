"""ReLU networks."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from candidates.saturation import saturate
from verify.arrays import matrix, vector
from verify.blocks.clip import Clip
from verify.blocks.graph import GraphBuilder
from verify.errors import InputError
from verify.loops.controller import Controller, Cost


class ReluNetwork(Controller):
    def __init__(self, reference: Controller, weights: Sequence[ArrayLike], biases: Sequence[ArrayLike]) -> None:
        self.task, self.reads = reference.task, reference.reads
        if not len(weights) or len(weights) != len(biases):
            raise InputError("biases", f"must have one vector for each of the {len(weights)} weight matrices")
        graph = GraphBuilder(len(self.task.centre(self.reads)))
        signal, stored = graph.input, 0
        for layer, (given, bias) in enumerate(zip(weights, biases, strict=True), start=1):
            if layer > 1:
                signal = graph.apply(Clip(np.zeros(signal.size), np.full(signal.size, np.inf)), signal)
            outputs = self.task.plant.inputs if layer == len(weights) else None
            try:
                W = matrix("weights", given, outputs, signal.size)
                signal = W @ signal + vector("biases", bias, len(W))
            except InputError as error:
                sizes = f"{graph.input.size} values to {self.task.plant.inputs}"
                raise InputError(error.key, f"layer {layer} {error.cause}; the network must map {sizes}") from None
            stored += W.size + len(W)
        self.law = graph.finish(saturate(graph, self.task, signal))
        self.cost = Cost.direct(stored, stored)


def relu_network(reference: Controller, weights: Sequence[ArrayLike], biases: Sequence[ArrayLike]) -> Controller:
    """Layers z -> W z + b on the reference's readings, with a ReLU after all but the last, then the input limits."""
    if not isinstance(reference, Controller):
        raise InputError("kind", "needs a reference with dynamics")
    return ReluNetwork(reference, weights, biases)
