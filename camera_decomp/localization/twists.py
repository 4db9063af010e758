"""Rigid motions as (4, 4) matrices, and small ones as twists: a turn, then a shift.

A pose's error is a twist in its own frame. A turn about a distant tag is then a straight line,
so that one Gaussian holds the arc on which a single tag leaves the robot.
"""

import math

import numpy as np

from ..geometry.arrays import Array
from ..geometry.rotations import (
    cross_matrices,
    cross_matrix,
    quaternion_xyzw,
    rotations_from_vectors,
)

_AFTER, _BEFORE = np.array([1, 2, 0]), np.array([2, 0, 1])
_IDENTITY = np.eye(4)
_SMALL_RAD = 1e-5  # below this, the series' coefficients no longer change
Triple = tuple[float, float, float]


def rigid(R: Array, t: Array) -> Array:
    T = _IDENTITY.copy()
    T[:3, :3], T[:3, 3] = R, t
    return T


def inverted(T: Array) -> Array:
    (a, b, c, x), (d, e, f, y), (g, h, i, z), last = T.tolist()
    first, second = (a, d, g, -a * x - d * y - g * z), (b, e, h, -b * x - e * y - h * z)
    return np.array((*first, *second, c, f, i, -c * x - f * y - i * z, *last)).reshape(4, 4)


def cross(a: Array, b: Array) -> Array:
    """As np.cross, in a third of the time."""
    return a.take(_AFTER, -1) * b.take(_BEFORE, -1) - a.take(_BEFORE, -1) * b.take(_AFTER, -1)


def _curved(turn: Triple, shift: Triple, once: float, twice: float) -> Triple:
    """shift + once (turn x shift) + twice (turn x (turn x shift))."""
    (a, b, c), (x, y, z) = turn, shift
    u, v, w = b * z - c * y, c * x - a * z, a * y - b * x
    return (
        x + once * u + twice * (b * w - c * v),
        y + once * v + twice * (c * u - a * w),
        z + once * w + twice * (a * v - b * u),
    )


def exp(twist: Array) -> Array:
    """This and `log` run on every odometry sample, so they are in plain numbers."""
    a, b, c, x, y, z = twist.tolist()
    angle = max(math.hypot(a, b, c), _SMALL_RAD)
    s, k = math.sin(angle) / angle, 2 * (math.sin(angle / 2) / angle) ** 2
    x, y, z = _curved((a, b, c), (x, y, z), k, (1 - s) / angle**2)
    first = 1 - k * (b * b + c * c), k * a * b - s * c, k * a * c + s * b, x
    second = k * a * b + s * c, 1 - k * (a * a + c * c), k * b * c - s * a, y
    third = k * a * c - s * b, k * b * c + s * a, 1 - k * (a * a + b * b), z
    return np.array((*first, *second, *third, 0.0, 0.0, 0.0, 1.0)).reshape(4, 4)


def log(T: Array) -> Array:
    x, y, z, w = quaternion_xyzw(T[:3, :3])
    half_sine = math.hypot(x, y, z)
    angle = 2 * math.atan2(half_sine, w)
    gain, angle = angle / half_sine if half_sine else 0.0, max(angle, _SMALL_RAD)
    turn, twice = (x * gain, y * gain, z * gain), (1 - angle / 2 / math.tan(angle / 2)) / angle**2
    return np.array((*turn, *_curved(turn, (T.item(3), T.item(7), T.item(11)), -0.5, twice)))


def adjoint(T: Array) -> Array:
    """(6, 6): carries a twist from the frame that T maps from to the one that it maps to."""
    A = np.zeros((6, 6))
    A[:3, :3] = A[3:, 3:] = T[:3, :3]
    A[3:, :3] = cross_matrix(T[:3, 3]) @ T[:3, :3]
    return A


def exp_each(twists: Array) -> Array:
    turns, shifts = twists[:, :3], twists[:, 3:]
    angles = np.linalg.norm(turns, axis=1, keepdims=True) + 1e-6
    once = cross(turns, shifts)
    T = np.zeros((len(twists), 4, 4))
    T[:, :3, :3], T[:, 3, 3] = rotations_from_vectors(turns), 1.0
    T[:, :3, 3] = shifts + 2 * (np.sin(angles / 2) / angles) ** 2 * once
    T[:, :3, 3] += (angles - np.sin(angles)) / angles**3 * cross(turns, once)
    return T


def turns_of(R: Array) -> Array:
    """The rotation vectors (N, 3) of rotations (N, 3, 3) by less than half a turn."""
    axes = (R[:, _BEFORE, _AFTER] - R[:, _AFTER, _BEFORE]) / 2
    sines = np.linalg.norm(axes, axis=1, keepdims=True) + 1e-300
    return axes / sines * np.arctan2(sines, (np.trace(R, axis1=1, axis2=2)[:, None] - 1) / 2)


def log_each(T: Array) -> Array:
    turns, t = turns_of(T[:, :3, :3]), T[:, :3, 3]
    once = cross(turns, t)
    return np.hstack([turns, t - once / 2 + cross(turns, once) / 12])


def inverted_each(T: Array) -> Array:
    back = T.copy()
    back[:, :3, :3] = T[:, :3, :3].swapaxes(1, 2)
    back[:, :3, 3:] = -back[:, :3, :3] @ T[:, :3, 3:]
    return back


def adjoint_each(T: Array) -> Array:
    A = np.zeros((len(T), 6, 6))
    A[:, :3, :3] = A[:, 3:, 3:] = T[:, :3, :3]
    A[:, 3:, :3] = cross_matrices(T[:, :3, 3]) @ T[:, :3, :3]
    return A


def log_slopes(twists: Array) -> Array:
    """(N, 6, 6): how the logarithms `twists` move when a small twist follows their motions."""
    bracket = np.zeros((len(twists), 6, 6))
    bracket[:, :3, :3] = bracket[:, 3:, 3:] = cross_matrices(twists[:, :3])
    bracket[:, 3:, :3] = cross_matrices(twists[:, 3:])
    return np.eye(6) + bracket / 2 + bracket @ bracket / 12
