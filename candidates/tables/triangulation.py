"""Delaunay triangulations that are proper on grids too."""

import math
from collections import Counter
from itertools import combinations

import numpy as np

from verify.arrays import Array, Indices, nonzero
from verify.errors import InputError, NumericalTrouble
from verify.geometry.hulls import hull_rows
from verify.tolerances import PIECE

MAX_DIMENSION = 8


def check_spread(key: str, points: Array) -> None:
    count, dimension = points.shape
    if dimension > MAX_DIMENSION:
        raise InputError(key, f"has {dimension} coordinates; triangulations are made in at most {MAX_DIMENSION}")
    if count <= dimension:
        raise InputError(key, f"too few points: {dimension} dimensions need at least {dimension + 1}, not {count}")
    spread = np.linalg.svd((points - points.mean(axis=0)) / nonzero(np.ptp(points, axis=0)), compute_uv=False)
    if spread[-1] <= 1e-9:
        raise InputError(key, "the points are collinear or lie in one plane, so they span no simplex")


def triangulate(points: Array) -> Indices:
    """The simplices, a row of point indices each: the lower hull of the points lifted to |p|^2.

    Where many points share a sphere, as on a grid, that hull has flat facets, which Qhull splits in ways
    that do not match across faces. Tiny, seeded changes to the heights break every such tie consistently.
    """
    distinct = np.sort(np.unique(points, axis=0, return_index=True)[1])
    if points.shape[1] == 1:
        order = distinct[np.argsort(points[distinct, 0])]
        return np.column_stack([order[:-1], order[1:]])
    from scipy.spatial import ConvexHull, KDTree, QhullError

    centred = points[distinct] - points.mean(axis=0)
    centred /= np.abs(centred).max()
    # Only the heights must be in the study's units: an affine map of the base leaves the lower hull alone.
    base = centred / np.abs(centred).max(axis=0)
    spacing = KDTree(centred).query(centred, 2)[0][:, 1] ** 2
    for seed, strength in enumerate((1e-7, 1e-6, 1e-5, 1e-4, 1e-3, 1e-2)):
        jitter = np.random.default_rng(seed).random(len(base)) * strength * np.maximum(spacing, 1e-6)
        lifted = np.column_stack([base, (centred**2).sum(axis=1) + jitter])
        roof = np.append(base.mean(axis=0), 4.0 * base.shape[1])  # gives the hull a volume in every case
        try:
            hull = ConvexHull(np.vstack([lifted, roof]), qhull_options="Qt Q12")
        except QhullError:
            continue
        below = (hull.equations[:, -2] < 0) & (hull.simplices < len(base)).all(axis=1)
        simplices = np.sort(hull.simplices[below], axis=1)
        thickness = np.linalg.svd(base[simplices[:, 1:]] - base[simplices[:, :1]], compute_uv=False)[:, -1]
        simplices = simplices[thickness > PIECE / 10]
        if tiles(base, simplices):
            return np.asarray(distinct[simplices[np.lexsort(simplices.T[::-1])]])
    raise NumericalTrouble("the points could not be triangulated; some are nearly the same")


def tiles(points: Array, simplices: Indices) -> bool:
    """Whether the simplices fill the hull once, and each inner face is shared whole, so interpolation is continuous."""
    from scipy.spatial import ConvexHull

    dimension = points.shape[1]
    whole = np.ptp(points) if dimension == 1 else ConvexHull(points).volume
    volume = np.abs(np.linalg.det(points[simplices[:, 1:]] - points[simplices[:, :1]])).sum() / math.factorial(
        dimension
    )
    faces = Counter(face for simplex in simplices.tolist() for face in combinations(simplex, dimension))
    outer = np.array([face for face, uses in faces.items() if uses == 1]).reshape(-1, dimension)
    on_hull = (hull_rows(points)(points[outer].mean(axis=1)).max(axis=1) > -1e-8).all()
    return bool(max(faces.values(), default=3) <= 2 and on_hull and abs(volume / whole - 1) < 1e-8)
