"""Convex hulls of points."""

from __future__ import annotations

import numpy as np

from verify.arrays import Array, Indices, nonzero
from verify.blocks.affine import Affine
from verify.geometry.cells import Cell


def hull_rows(points: Array) -> Affine:
    """Rows of unit length that are <= 0 exactly on the hull. The points must span the space."""
    if points.shape[1] == 1:
        normals = np.array([[1.0], [-1.0]])
    else:
        from scipy.spatial import ConvexHull

        normals = ConvexHull(points, qhull_options="Qt Q12").equations[:, :-1]
        normals = normals[np.unique(normals.round(12), axis=0, return_index=True)[1]]
    # Offsets come from the points, so that no error of Qhull's leaves one outside.
    return Affine(normals, -(points @ normals.T).max(axis=0))


def hull_vertices(points: Array) -> Indices:
    if points.shape[1] == 1:
        return np.array([points.argmin(), points.argmax()])
    from scipy.spatial import ConvexHull

    return np.sort(ConvexHull((points - points.mean(axis=0)) / nonzero(np.ptp(points, axis=0))).vertices)


def enclosure(points: Array, looseness: float) -> Cell:
    """A cell that holds all the points, and exceeds their hull by about `looseness` of its extent at most."""
    from scipy.spatial import QhullError

    centre, scale = points.mean(axis=0), nonzero(np.ptp(points, axis=0))
    centred = (points - centre) / scale
    axes = np.linalg.eigh(centred.T @ centred)[1]
    local = centred @ axes
    middle, radius = (local.max(axis=0) + local.min(axis=0)) / 2, np.ptp(local, axis=0) / 2
    cell, wide = Cell.cube(points.shape[1]), radius > 1e-9
    if wide.sum() > 1:
        try:
            rows = hull_rows(((local - middle) / nonzero(radius))[:, wide])
            cell = cell.within(rows.matrix @ np.eye(len(wide))[wide], -rows.offset, looseness) or cell
        except QhullError:
            pass  # the box around the points holds them too
    return cell.carrying((cell.values * radius * (1 + 1e-12) + middle) @ axes.T * scale + centre)
