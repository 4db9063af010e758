"""The pinhole camera, P ~ K [R | t]."""

import math

import numpy as np

from .arrays import Array
from .ganapathy import Ganapathy


class Camera:
    """Intrinsics and pose.

    Args:
        K: (3, 3), upper triangular with K[2, 2] = 1, in pixels.
        R: (3, 3), turns the world into the optical frame (x right, y down, z forward).
        center: (3,), where the camera is, in the world.
    """

    __slots__ = ("K", "R", "center")

    def __init__(self, K: Array, R: Array, center: Array) -> None:
        self.K = K
        self.R = R
        self.center = center

    @property
    def t(self) -> Array:
        """The world's origin in the optical frame. This is not the camera's position."""
        return 0.0 - self.R @ self.center

    @property
    def P(self) -> Array:
        """K [R | t], (3, 4)."""
        return self.K @ np.column_stack([self.R, self.t])

    @property
    def delta(self) -> float:
        """How far the image axes are from perpendicular, in radians."""
        K = self.K
        return math.atan2(K.item(1), K.item(0))

    @property
    def mirrored(self) -> bool:
        """Whether the world or the image is left-handed, which shows as a negative fy."""
        return self.K.item(4) < 0

    @property
    def ganapathy(self) -> Ganapathy:
        """The same camera in the paper's terms."""
        return Ganapathy.from_camera(self.K, self.R, self.t)

    def project(self, xyz: Array) -> Array:
        """The pixels (N, 2) of world points (N, 3), without lens distortion."""
        rays = (np.asarray(xyz) - self.center) @ (self.K @ self.R).T
        return rays[..., :2] / rays[..., 2:]

    def __repr__(self) -> str:
        return f"Camera(K={self.K.tolist()}, R={self.R.tolist()}, center={self.center.tolist()})"
