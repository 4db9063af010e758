"""Lens models: the three that ROS names."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import cv2
import numpy as np

from .arrays import Array, Mask

PLUMB_BOB = "plumb_bob"
EQUIDISTANT = "equidistant"
COEFFICIENT_COUNTS = {PLUMB_BOB: 5, "rational_polynomial": 8, EQUIDISTANT: 4}

_ZERO = np.zeros(3)
_CONVERGED = (cv2.TERM_CRITERIA_COUNT | cv2.TERM_CRITERIA_EPS, 50, 1e-10)
_ODD_POWERS = np.array([3.0, 5, 7, 9])


@dataclass(frozen=True, eq=False)
class Lens:
    """K (3, 3), and as many distortion coefficients D as `model` has, in ROS's order."""

    K: Array
    D: Array
    model: str = PLUMB_BOB

    @cached_property
    def terms(self) -> Array:
        """What can be learned: log fx, log |fy|, cx, cy, five of D, and the skew's tangent."""
        fx, skew, cx, _, fy, cy = self.K.ravel().tolist()[:6]
        five = [*self.D.tolist(), 0.0][:5]
        return np.array([math.log(fx), math.log(abs(fy)), cx, cy, *five, skew / fx])

    def moved(self, step: Array) -> "Lens":
        """The lens whose `terms` are greater by `step`."""
        wider, taller, right, down, *bends, shear = step[:10].tolist()
        fx, skew, cx, _, fy, cy = self.K.ravel().tolist()[:6]
        new_fx, new_fy = fx * math.exp(wider), fy * math.exp(taller)
        K = new_fx, (skew / fx + shear) * new_fx, cx + right, 0.0, new_fy, cy + down, 0.0, 0.0, 1.0
        D = [was + more for was, more in zip(self.D.tolist(), (*bends, 0.0, 0.0, 0.0))]
        return Lens(np.array(K).reshape(3, 3), np.array(D), self.model)

    def project(self, optical_xyz: Array) -> Array:
        """The pixels (N, 2) of N >= 1 points in the optical frame."""
        return self.project_with_jacobian(optical_xyz)[0]

    def project_with_jacobian(self, optical_xyz: Array) -> tuple[Array, Array]:
        """The pixels (N, 2), and their derivatives (N, 2, 16).

        The columns are a small turn of the points about the optical axes, a shift, and `terms`.
        """
        fx, skew, cx, _, fy, cy = self.K.ravel().tolist()[:6]
        jacobian = np.zeros((len(optical_xyz), 2, 16))
        if self.model == EQUIDISTANT:
            uv = _equidistant(optical_xyz, self.D, jacobian) * (fx, fy) + (cx, cy)
            jacobian *= np.array([[fx], [fy]])
            jacobian[:, 0, 8] = jacobian[:, 1, 9] = 1.0
        else:
            points = np.ascontiguousarray(optical_xyz, dtype=float)[:, None]
            found: Any = cv2.projectPoints(points, _ZERO, _ZERO, self.K, self.D)
            uv = found[0].reshape(-1, 2)
            jacobian.reshape(-1, 16)[:, :15] = found[1][:, :15]
        below = uv[:, 1] - cy
        if skew:  # OpenCV ignores it
            uv[:, 0] += skew / fy * below
            jacobian[:, 0, :6] += skew / fy * jacobian[:, 1, :6]
            jacobian[:, 0, 10:15] += skew / fy * jacobian[:, 1, 10:15]
        jacobian[:, 0, 6], jacobian[:, 1, 7] = uv[:, 0] - cx, below
        jacobian[:, 0, 15] = below * (fx / fy)
        return uv, jacobian

    def sees(self, optical_xyz: Array) -> Mask:
        """Which points have a pixel at all: only a fisheye looks backwards."""
        if self.model == EQUIDISTANT:
            return optical_xyz[:, 2] > -np.hypot(optical_xyz[:, 0], optical_xyz[:, 1])
        return optical_xyz[:, 2] > 0

    def directions(self, uv: Array) -> Array:
        """Unit vectors (N, 3) in the optical frame towards pixels (N, 2)."""
        if self.model != EQUIDISTANT:
            rays = np.column_stack([self.rays(uv), np.ones(len(uv))])
            return rays / np.linalg.norm(rays, axis=1, keepdims=True)
        distorted = self._normalised(uv)
        radius = np.hypot(*distorted.T)
        angle = np.minimum(radius, 2.0)
        for _ in range(10):
            bent, slope, _ = _bend(angle, self.D)
            angle = (angle - (bent - radius) / np.maximum(slope, 0.1)).clip(0, math.pi)
        across = np.sin(angle) / np.maximum(radius, 1e-300)
        return np.column_stack([distorted * across[:, None], np.cos(angle)])

    def rays(self, uv: Array) -> Array:
        """Undistort pixels (N, 2) into (x/z, y/z) of the optical frame."""
        if self.model == EQUIDISTANT:
            directions = self.directions(uv)
            return directions[:, :2] / directions[:, 2:]
        distorted = self._normalised(uv)
        if not self.D.any():
            return distorted
        points, unit = np.ascontiguousarray(distorted)[:, None], np.eye(3)
        # OpenCV 5 merged undistortPointsIter into undistortPoints.
        undistort: Any = getattr(cv2, "undistortPointsIter", cv2.undistortPoints)
        return undistort(points, unit, self.D, R=unit, P=unit, criteria=_CONVERGED).reshape(-1, 2)

    def _normalised(self, uv: Array) -> Array:
        return np.linalg.solve(self.K[:2, :2], (uv - self.K[:2, 2]).T).T


def _bend(angle: Array, D: Array) -> tuple[Array, Array, Array]:
    """An equidistant lens's radius for each angle, its slope, and its derivatives by D."""
    square = angle * angle
    even = np.cumprod(np.repeat(square[:, None], 4, axis=1), axis=1)
    return angle * (1 + even @ D), 1 + even @ (_ODD_POWERS * D), even * angle[:, None]


def _equidistant(xyz: Array, D: Array, jacobian: Array) -> Array:
    """Normalised pixels; fills in `jacobian`. cv2.fisheye divides by z, so stops at 90 degrees."""
    depth = xyz[:, 2]
    off_axis = np.maximum(np.hypot(xyz[:, 0], xyz[:, 1]), 1e-12 * np.abs(depth))
    outward = xyz[:, :2] / off_axis[:, None]
    radius, slope, by_D = _bend(np.arctan2(off_axis, depth), D)
    gain, slope = radius / off_axis, slope / (off_axis**2 + depth**2)
    shift = jacobian[:, :, 3:6]
    shift[:, :, :2] = (outward * (slope * depth - gain)[:, None])[:, :, None] * outward[:, None]
    shift[:, 0, 0] += gain
    shift[:, 1, 1] += gain
    shift[:, :, 2] = -outward * (slope * off_axis)[:, None]
    after, before = [1, 2, 0], [2, 0, 1]
    points = xyz[:, None]
    jacobian[:, :, :3] = points[..., after] * shift[..., before]
    jacobian[:, :, :3] -= points[..., before] * shift[..., after]
    jacobian[:, :, 10:14] = outward[:, :, None] * by_D[:, None]
    return outward * radius[:, None]
