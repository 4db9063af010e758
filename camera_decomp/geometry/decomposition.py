"""Ganapathy's closed-form decomposition of a projection matrix (sections 5 and 6 of the paper).

The names are the paper's: t11 to t34 are the matrix, and (a b c), (d e f), (g h i) the camera's
right, forward and up axes. Two departures keep it valid for every camera: the matrix is scaled
by the length of its third row, not by t34, which is often 0; and signs come from dot products,
not from trying each one.
"""

import math
import struct
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from .arrays import FLOAT, Array, Mask, as_floats
from .camera import Camera
from .errors import (
    AffineCameraError,
    CameraDecompError,
    MalformedInputError,
    NonFiniteError,
    SingularMatrixError,
    ZeroMatrixError,
)

# A row this much smaller than its neighbours, or this near to their span, is rounding error.
_NEGLIGIBLE = 1e-12
_NEGLIGIBLE_SQUARED = _NEGLIGIBLE**2
# Squares of lengths in this range neither overflow nor lose digits.
_SAFE_LENGTHS = (1e-120, 1e120)
_CHUNK = 4096  # matrices at a time, so that the intermediate arrays stay in the cache
_pack = struct.Struct("21d").pack


class Cameras(NamedTuple):
    """N cameras: K and R (N, 3, 3), center (N, 3), delta (N,). NaN where not `valid`."""

    K: Array
    R: Array
    center: Array
    delta: Array
    valid: Mask


def _solve(T: Sequence[Any], length: Any, sqrt: Callable, copysign: Callable) -> tuple[Any, Any]:
    """Return the 21 entries of K, R and the centre, and whether they can be trusted.

    Only arithmetic is used, so the entries of T can be floats or whole arrays of them.
    `length` is that of (t31 t32 t33).
    """
    t11, t12, t13, t14, t21, t22, t23, t24, t31, t32, t33, t34 = T

    # Row 2 x row 3 removes v0 and leaves the lambdas, -k2 times the tilde row (a b c).
    d, e, f = t31 / length, t32 / length, t33 / length
    lambda22, lambda23, lambda21 = t22 * f - t23 * e, t23 * d - t21 * f, t21 * e - t22 * d
    k2 = sqrt(lambda21 * lambda21 + lambda22 * lambda22 + lambda23 * lambda23)
    a, b, c = lambda22 / k2, lambda23 / k2, lambda21 / k2

    # Appendix A: T and -T are one camera, and any two of k1, k2 and q can be given a sign.
    # Taking k1 > 0 and k2 < 0 lets the camera look away from the origin.
    k1_cos_delta = t11 * a + t12 * b + t13 * c
    scale = copysign(1.0 / length, k1_cos_delta)
    d, e, f = t31 * scale, t32 * scale, t33 * scale
    g, h, i = b * f - c * e, c * d - a * f, a * e - b * d  # section 4

    fx, fy = k1_cos_delta * scale, k2 / length
    u0 = (t11 * d + t12 * e + t13 * f) * scale
    v0 = (t21 * d + t22 * e + t23 * f) * scale
    # Section 6: what row 1 has along (g h i) is k1 sin(delta). In section 5 it is zero.
    skew = 0.0 - (t11 * g + t12 * h + t13 * i) * scale

    q = t34 * scale
    r = (v0 * q - t24 * scale) / fy
    p = (t14 * scale - u0 * q + skew * r) / fx
    # Eq. 2.10, inverted. Subtracting from 0.0 avoids negative zeros.
    x = 0.0 - a * p - d * q - g * r
    y = 0.0 - b * p - e * q - h * r
    z = 0.0 - c * p - f * q - i * r

    # The size of K over its smaller focal length is, roughly, the matrix's condition number.
    least = _NEGLIGIBLE_SQUARED * (1.0 + fx * fx + fy * fy + skew * skew + u0 * u0 + v0 * v0)
    sound = (fx * fx > least) & (fy * fy > least) & (least < 1.0) & ((x + y + z) * 0.0 == 0.0)
    # The optical frame's y axis points down, the paper's z axis up.
    return (
        (fx, skew, u0, 0.0, fy, v0, 0.0, 0.0, 1.0, a, b, c, -g, -h, -i, d, e, f, x, y, z),
        sound,
    )


def decompose(P: ArrayLike, front: ArrayLike | None = None) -> Camera:
    """Split a projection matrix into K, R and the centre.

    Args:
        P: 3x4, or 12 numbers row by row, at any scale and of either sign.
        front: a world point that the camera sees. Without it fx and fy are positive. With it a
            mirrored world or image is recognised, and reported with a negative fy.
    """
    P = as_floats(P, "the projection matrix")
    if P.shape != (3, 4) and P.shape != (12,):
        raise MalformedInputError(
            f"a projection matrix is 3x4, or 12 numbers row by row; this has shape {P.shape}"
        )
    T = P.ravel().tolist()
    length = math.hypot(T[8], T[9], T[10])
    if not _SAFE_LENGTHS[0] < length < _SAFE_LENGTHS[1]:
        T = _rescaled(P.reshape(1, 12))[0].tolist()
        length = math.hypot(T[8], T[9], T[10])
    try:
        entries, sound = _solve(T, length, math.sqrt, math.copysign)
    except ZeroDivisionError:
        sound = False
    if not sound:
        raise _refusal(P.reshape(3, 4))
    # Packing is the quickest way into numpy, and makes the arrays read-only.
    rows: Array = np.ndarray((7, 3), FLOAT, _pack(*entries))
    camera = Camera(rows[:3], rows[3:6], rows[6])
    return camera if front is None else _facing(camera, front)


def decompose_many(Ps: ArrayLike) -> Cameras:
    """Decompose (N, 3, 4) or (N, 12) matrices. A bad one spoils only its own row."""
    Ps = as_floats(Ps, "the stack of matrices")
    if Ps.shape[1:] not in ((3, 4), (12,)) and Ps.shape != (0,):
        raise MalformedInputError(
            f"a stack of matrices has shape (N, 3, 4) or (N, 12); this has shape {Ps.shape}"
        )
    flat = Ps.reshape(-1, 12)
    table = np.empty((21, len(flat)))
    valid = np.empty(len(flat), dtype=bool)
    with np.errstate(all="ignore"):
        for start in range(0, len(flat), _CHUNK):
            chunk = slice(start, start + _CHUNK)
            T = np.ascontiguousarray(flat[chunk].T)
            length = _third_row_length(T)
            unsafe = ~((length > _SAFE_LENGTHS[0]) & (length < _SAFE_LENGTHS[1]))
            if unsafe.any():
                T = _rescaled(flat[chunk]).T
                length = _third_row_length(T)
            entries, valid[chunk] = _solve(list(T), length, np.sqrt, np.copysign)
            for row, entry in zip(table, entries):
                row[chunk] = entry
    if not valid.all():
        table[:, ~valid] = np.nan
    K, R = (part.T.reshape(-1, 3, 3) for part in (table[:9], table[9:18]))
    return Cameras(K, R, table[18:].T, np.arctan(table[1] / table[0]), valid)


def _third_row_length(T: Array) -> Array:
    return np.sqrt(T[8] * T[8] + T[9] * T[9] + T[10] * T[10])


def _rescaled(flat: Array) -> Array:
    """Bring the left block of each (12,) row near 1 by a power of two, which loses no digits."""
    _, exponent = np.frexp(np.abs(flat.reshape(-1, 3, 4)[:, :, :3]).max(axis=(1, 2)))
    with np.errstate(over="ignore"):
        return np.ldexp(flat, -exponent[:, None])


def _refusal(P: Array) -> CameraDecompError:
    if not np.isfinite(P).all():
        kind = "NaN" if np.isnan(P).any() else "an infinite value"
        return NonFiniteError(f"the projection matrix holds {kind}: check what produced it")
    if not P.any():
        return ZeroMatrixError(
            "the projection matrix is all zero, so the camera is uncalibrated: "
            "give it a calibration, or use 3D-2D correspondences, which need none"
        )
    size = np.abs(P[:, :3]).max(axis=1)
    if P[2, 3] and size[2] <= 10 * _NEGLIGIBLE * size[:2].max() and size[:2].all():
        return AffineCameraError(
            "the matrix is affine (its third row starts 0 0 0), so its centre is at infinity: "
            "a pose needs a perspective matrix"
        )
    return SingularMatrixError(
        "the matrix is singular (the rows of its left 3x3 block are dependent), so it has no "
        "finite centre: check that the 12 numbers run row by row and were not fitted to flat points"
    )


def _facing(camera: Camera, front: ArrayLike) -> Camera:
    point = as_floats(front, "front")
    if point.shape != (3,) or not np.isfinite(point).all():
        raise MalformedInputError("front must be three finite numbers: a point the camera sees")
    offset = point - camera.center
    depth = camera.R[2] @ offset
    if abs(depth) <= _NEGLIGIBLE * np.abs(offset).max():
        raise MalformedInputError(
            "front is beside the camera, neither before nor behind it: give a point that it sees"
        )
    if depth > 0:
        return camera
    # Appendix A's twin: two axes turn round, and k2 changes sign.
    K, R = camera.K * [1, -1, 1] + 0.0, camera.R * [[-1], [1], [-1]]
    return Camera(K, R, camera.center)
