"""The rigid motion that best lays one set of points on another."""

import numpy as np

from .arrays import Array


def rigid_fit(source: Array, goal: Array) -> tuple[Array, Array]:
    """R and t for which `source @ R.T + t` is nearest to `goal`, both (N, 3), by Kabsch's rule."""
    source_middle, goal_middle = source.mean(axis=0), goal.mean(axis=0)
    U, _, Vt = np.linalg.svd((goal - goal_middle).T @ (source - source_middle))
    R = (U * (1, 1, np.sign(np.linalg.det(U @ Vt)))) @ Vt
    return R, goal_middle - R @ source_middle
