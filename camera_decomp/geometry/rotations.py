"""Conversions between rotation matrices, quaternions and rotation vectors."""

import math
from collections.abc import Sequence

import numpy as np

from .arrays import Array


def quaternion_xyzw(R: Array) -> tuple[float, float, float, float]:
    """The unit quaternion of a rotation matrix, with w >= 0."""
    (a, b, c), (d, e, f), (g, h, i) = R.tolist()
    # Each branch is the quaternion times one of its own components, chosen to be a large one.
    if a + e + i > 0:
        x, y, z, w = h - f, c - g, d - b, 1 + a + e + i
    elif a >= e and a >= i:
        x, y, z, w = 1 + a - e - i, b + d, c + g, h - f
    elif e >= i:
        x, y, z, w = b + d, 1 - a + e - i, f + h, c - g
    else:
        x, y, z, w = c + g, f + h, 1 - a - e + i, d - b
    norm = math.copysign(math.hypot(x, y, z, w), w)
    return x / norm, y / norm, z / norm, w / norm


def rotation_from_xyzw(quaternion: Sequence[float]) -> Array:
    """The rotation matrix of a non-zero quaternion of any length."""
    return _rotation(*(np.asarray(quaternion, dtype=float) / math.hypot(*quaternion)).tolist())


def rotation_from_vector(vector_rad: Array) -> Array:
    """The rotation about `vector_rad` by its length."""
    x, y, z = vector_rad.ravel().tolist()
    half = math.hypot(x, y, z) / 2
    if not half < math.inf:
        return np.full((3, 3), math.nan)
    gain = math.sin(half) / (2 * half) if half else 0.5
    return _rotation(gain * x, gain * y, gain * z, math.cos(half))


def _rotation(x: float, y: float, z: float, w: float) -> Array:
    """Of a unit quaternion."""
    a, b, c = 2 * x, 2 * y, 2 * z
    first = 1 - b * y - c * z, a * y - c * w, a * z + b * w
    second = a * y + c * w, 1 - a * x - c * z, b * z - a * w
    third = a * z - b * w, b * z + a * w, 1 - a * x - b * y
    return np.array(first + second + third).reshape(3, 3)


def vector_from_rotation(R: Array) -> Array:
    """Axis times angle in radians; accurate near 0 and near 180 degrees."""
    x, y, z, w = quaternion_xyzw(R)
    half_sine = math.hypot(x, y, z)
    gain = 2 * math.atan2(half_sine, w) / half_sine if half_sine else 0.0
    return np.array([x, y, z]) * gain


def cross_matrix(vector: Array) -> Array:
    """The matrix M for which M @ b is `vector` x b."""
    x, y, z = vector.tolist()
    return np.array([[0.0, -z, y], [z, 0.0, -x], [-y, x, 0.0]])


def look_at(center: Array, aim: Array, up: Sequence[float] = (0.0, 0.0, 1.0)) -> Array:
    """The world-to-optical rotation of an upright camera at `center` that faces `aim`."""
    forward = (aim - center) / np.linalg.norm(aim - center)
    right = cross_matrix(forward) @ np.asarray(up, dtype=float)
    right /= np.linalg.norm(right)
    return np.array([right, cross_matrix(forward) @ right, forward])


def rotations_from_vectors(vectors_rad: Array) -> Array:
    """`rotation_from_vector` for each of (N, 3)."""
    if len(vectors_rad) < 8:  # numpy takes longer to get started
        return np.array([rotation_from_vector(vector) for vector in vectors_rad]).reshape(-1, 3, 3)
    half = np.sqrt((vectors_rad * vectors_rad).sum(axis=1))[:, None, None] / 2 + 1e-300
    cross = cross_matrices(vectors_rad) * (np.sin(half) / half)
    return _IDENTITY + np.cos(half) * cross + cross @ cross / 2


def cross_matrices(vectors: Array) -> Array:
    """`cross_matrix` for each of (N, 3)."""
    return vectors.dot(_CROSS).reshape(-1, 3, 3)


_IDENTITY = np.eye(3)
_CROSS = np.array([cross_matrix(axis).ravel() for axis in _IDENTITY])
