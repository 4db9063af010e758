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
    rotation_from_vector,
    rotations_from_vectors,
    vector_from_rotation,
)

_AFTER, _BEFORE = np.array([1, 2, 0]), np.array([2, 0, 1])
_IDENTITY = np.eye(4)


def rigid(R: Array, t: Array) -> Array:
    T = _IDENTITY.copy()
    T[:3, :3], T[:3, 3] = R, t
    return T


def inverted(T: Array) -> Array:
    R = T[:3, :3].T
    return rigid(R, -(R @ T[:3, 3]))


def cross(a: Array, b: Array) -> Array:
    """As np.cross, in a third of the time."""
    return a.take(_AFTER, -1) * b.take(_BEFORE, -1) - a.take(_BEFORE, -1) * b.take(_AFTER, -1)


def exp(twist: Array) -> Array:
    turn, shift = twist[:3], twist[3:]
    angle, W = math.sqrt(turn @ turn) + 1e-6, cross_matrix(turn)
    once = W @ shift
    first, second = 2 * (math.sin(angle / 2) / angle) ** 2, (angle - math.sin(angle)) / angle**3
    return rigid(rotation_from_vector(turn), shift + first * once + second * (W @ once))


def log(T: Array) -> Array:
    turn, t = vector_from_rotation(T[:3, :3]), T[:3, 3]
    angle, W = math.sqrt(turn @ turn) + 1e-4, cross_matrix(turn)
    once = W @ t
    second = (1 - angle / 2 / math.tan(angle / 2)) / angle**2
    return np.concatenate([turn, t - once / 2 + second * (W @ once)])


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
