"""Lens models: the three that ROS names, evaluated by OpenCV."""

from dataclasses import dataclass
from typing import Any

import cv2
import numpy as np

from .arrays import Array

PLUMB_BOB = "plumb_bob"
EQUIDISTANT = "equidistant"
COEFFICIENT_COUNTS = {PLUMB_BOB: 5, "rational_polynomial": 8, EQUIDISTANT: 4}

_NO_TURN = np.zeros(3)
_CONVERGED = (cv2.TERM_CRITERIA_COUNT | cv2.TERM_CRITERIA_EPS, 50, 1e-10)
# Where cv2.fisheye keeps the rotation, the translation, f, c, k1 and k2 in its Jacobian.
_FISHEYE_COLUMNS = [8, 9, 10, 11, 12, 13, 0, 1, 2, 3, 4, 5]


@dataclass(frozen=True, eq=False)
class Lens:
    """K (3, 3), and as many distortion coefficients D as `model` has, in ROS's order."""

    K: Array
    D: Array
    model: str = PLUMB_BOB

    @property
    def parameters(self) -> Array:
        """What can be learned: fx, fy, cx, cy, k1, k2."""
        fx, _, cx, _, fy, cy = self.K.ravel().tolist()[:6]
        return np.array([fx, fy, cx, cy, self.D[0], self.D[1]])

    def with_parameters(self, parameters: Array) -> "Lens":
        fx, fy, cx, cy, k1, k2 = parameters.tolist()
        D = self.D.copy()
        D[0], D[1] = k1, k2
        K = np.array([[fx, self.K[0, 1], cx], [0.0, fy, cy], [0.0, 0.0, 1.0]])
        return Lens(K, D, self.model)

    def project(self, optical_xyz: Array) -> Array:
        """The pixels (N, 2) of N >= 1 points in the optical frame."""
        return self.project_with_jacobian(optical_xyz, _NO_TURN)[0]

    def project_with_jacobian(self, turned_xyz: Array, t: Array) -> tuple[Array, Array]:
        """The pixels (N, 2) of `turned_xyz + t`, and their derivatives (2N, 12).

        The columns are a small turn of `turned_xyz` about the optical axes, t, and `parameters`.
        """
        points = np.ascontiguousarray(turned_xyz)[:, None]
        uv: Any
        jacobian: Any
        if self.model == EQUIDISTANT:
            uv, jacobian = cv2.fisheye.projectPoints(points, _NO_TURN, t, self.K, self.D)
            jacobian = jacobian[:, _FISHEYE_COLUMNS]
        else:
            uv, jacobian = cv2.projectPoints(points, _NO_TURN, t, self.K, self.D)
        uv = uv.reshape(-1, 2)
        if self.K[0, 1]:  # OpenCV ignores skew
            shear = self.K[0, 1] / self.K[1, 1]
            uv[:, 0] += shear * (uv[:, 1] - self.K[1, 2])
            jacobian[::2, :6] += shear * jacobian[1::2, :6]
        return uv, jacobian[:, :12]

    def rays(self, uv: Array) -> Array:
        """Undistort pixels (N, 2) into (x/z, y/z) of the optical frame."""
        distorted = np.linalg.solve(self.K[:2, :2], (uv - self.K[:2, 2]).T).T
        if self.model != EQUIDISTANT and not self.D.any():
            return distorted
        points, unit = np.ascontiguousarray(distorted)[:, None], np.eye(3)
        rays: Any
        if self.model == EQUIDISTANT:
            rays = cv2.fisheye.undistortPoints(points, unit, self.D)
        else:
            # OpenCV 5 merged undistortPointsIter into undistortPoints.
            undistort: Any = getattr(cv2, "undistortPointsIter", cv2.undistortPoints)
            rays = undistort(points, unit, self.D, R=unit, P=unit, criteria=_CONVERGED)
        return rays.reshape(-1, 2)
