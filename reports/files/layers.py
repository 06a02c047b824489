"""Folding a chain of affine and ReLU operations into the layers of a network."""

import math

import numpy as np

from reports.files.limits import check_entries
from verify.arrays import Array


class Unsupported(Exception):
    """An operation does not fit a fully connected network; the message completes 'the operator ...'."""


class Chain:
    """The finished layers, and the affine map W h + b from the last of them to the current tensor.

    The tensor has `shape` and holds `batch` samples, one after another, which must not mix.
    """

    def __init__(self, shape: tuple[int, ...], batch: int, source: str) -> None:
        self.weights: list[Array] = []
        self.biases: list[Array] = []
        self.shape = shape
        self._batch = batch
        self._source = source
        self._restart()

    @property
    def _width(self) -> int:
        return math.prod(self.shape) // self._batch

    def _restart(self) -> None:
        # W stays a diagonal until a matrix is applied: the identity of a wide layer would be huge.
        self._W: Array = np.ones(self._width)
        self._b: Array = np.zeros(self._width)

    def end_layer(self) -> None:
        if self._W.ndim == 1:
            check_entries((self._width, self._width), f"{self._source}: a layer")
        self.weights.append(np.diag(self._W) if self._W.ndim == 1 else self._W)
        self.biases.append(self._b)
        self._restart()

    def reshape(self, shape: tuple[int, ...]) -> None:
        if math.prod(shape) != math.prod(self.shape) or (self._batch > 1 and shape[0] != self._batch):
            raise Unsupported(f"turns shape {self.shape} into {shape}, which mixes or repeats values")
        self.shape = shape

    def transpose(self, axes: list[int]) -> None:
        moved = [axis for axis in axes if self.shape[axis] > 1]
        if moved != sorted(moved):
            raise Unsupported("reorders the values")
        self.reshape(tuple(self.shape[axis] for axis in axes))

    def scale(self, factor: Array | float) -> None:
        factors = self._per_feature(factor)
        self._W = (self._W.T * factors).T
        self._b = self._b * factors

    def shift(self, offset: Array) -> None:
        self._b = self._b + self._per_feature(offset)

    def multiply_right(self, matrix: Array) -> None:
        """tensor @ matrix."""
        self._apply(matrix.T, self.shape[-1], (*self.shape[:-1], *matrix.shape[1:]))

    def multiply_left(self, matrix: Array) -> None:
        """matrix @ tensor, where the tensor is one column."""
        if len(self.shape) == 1:
            self._apply(matrix, self.shape[0], matrix.shape[:-1])
        elif self.shape[-1] == 1 and (self._batch == 1 or len(self.shape) > 2):
            self._apply(matrix, self.shape[-2], (*self.shape[:-2], *matrix.shape[:-1], 1))
        else:
            raise Unsupported("mixes the samples of a batch")

    def _apply(self, matrix: Array, contracted: int, shape: tuple[int, ...]) -> None:
        if matrix.ndim > 2 or not matrix.shape[-1] == contracted == self._width:
            raise Unsupported(f"is not a fully connected layer for a tensor of shape {self.shape}")
        matrix = np.atleast_2d(matrix)
        check_entries((len(matrix), self._W.shape[-1]), f"{self._source}: a layer")
        self._W = matrix * self._W if self._W.ndim == 1 else matrix @ self._W
        self._b = matrix @ self._b
        self.shape = shape

    def _per_feature(self, constant: Array | float) -> Array:
        self.reshape(np.broadcast_shapes(self.shape, np.shape(constant)))
        rows = np.broadcast_to(constant, self.shape).reshape(self._batch, -1)
        if self._batch > 1 and (rows != rows[0]).any():
            raise Unsupported("treats the samples of a batch differently")
        return np.asarray(rows[0], dtype=float)
