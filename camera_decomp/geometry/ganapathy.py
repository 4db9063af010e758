"""A camera in the terms of S. Ganapathy, "Decomposition of transformation matrices for robot
vision" (1984). Section and equation numbers are the paper's.

The paper's camera axes are x right, y along the line of sight and z up, with rows (a b c),
(d e f) and (g h i). Image rows count downwards, so k2 is negative for an ordinary image.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from .arrays import Array

_ROUNDING = 1e-12


@dataclass(frozen=True, eq=False)
class Ganapathy:
    """The ten parameters of section 6. Angles are in radians.

    `pan` is in [-pi, pi], `tilt` in [-pi/2, pi/2] and `swing` in [0, 2 pi). (p, q, r) is the
    world's origin on the camera's axes. `center` follows the paper in treating those axes as
    perpendicular, so it differs from the exact `Camera.center` when there is skew.
    """

    k1: float
    k2: float
    u0: float
    v0: float
    pan: float
    tilt: float
    swing: float
    p: float
    q: float
    r: float
    center: Array

    @classmethod
    def from_camera(cls, K: Array, R: Array, t: Array) -> "Ganapathy":
        """Section 6, from the perpendicular axes that `decompose` found."""
        fx, skew, u0, _, fy, v0 = K[:2].ravel().tolist()
        k1 = math.hypot(fx, skew)
        # The one constraint that section 6 drops: a g + b h + c i is -sin(delta), not 0.
        axes_from_optical = np.array([[fx / k1, skew / k1, 0], [0, 0, 1], [0, -1, 0]])
        rows = axes_from_optical @ R
        pqr = axes_from_optical @ t
        p, q, r = pqr.tolist()
        pan, tilt, swing = _angles(rows)
        return cls(k1, -fy, u0, v0, pan, tilt, swing, p, q, r, center=-rows.T @ pqr)

    def matrix(self) -> Array:
        """Section 2's forward model, T = INT EXT, which has no skew.

        It is scaled to t34 = 1, as the paper prints it, unless q is zero.
        """
        rows = _rotation(self.pan, self.tilt, self.swing)
        exterior = np.column_stack([rows, -rows @ self.center])  # eq. 2.10
        interior = np.array([[self.k1, self.u0, 0], [0, self.v0, self.k2], [0, 1, 0]])
        T = interior @ exterior
        return T / T[2, 3] if abs(T[2, 3]) > _ROUNDING * np.linalg.norm(self.center) else T

    def with_positive_q(self) -> "Ganapathy":
        """Appendix A's twin of a camera that looks away from the origin: same T, but q > 0.

        The twin faces backwards, which is why it is not the default.
        """
        if self.q >= 0:
            return self
        return replace(
            self,
            k2=-self.k2,
            pan=math.remainder(self.pan + math.pi, math.tau),
            tilt=-self.tilt,
            swing=_within_one_turn(-self.swing),
            p=-self.p,
            q=-self.q,
        )


def _rotation(pan: float, tilt: float, swing: float) -> Array:
    """R3 R2 R1 of sections 2.2 to 2.4, whose entries are eq. 2.1 to 2.9."""
    cos, sin = math.cos, math.sin
    R1 = np.array([[cos(pan), sin(pan), 0], [-sin(pan), cos(pan), 0], [0, 0, 1]])
    R2 = np.array([[1, 0, 0], [0, cos(tilt), sin(tilt)], [0, -sin(tilt), cos(tilt)]])
    R3 = np.array([[cos(swing), 0, -sin(swing)], [0, 1, 0], [sin(swing), 0, cos(swing)]])
    return R3 @ R2 @ R1


def _angles(rows: Array) -> tuple[float, float, float]:
    abc, (d, e, f), ghi = rows
    # Section 6 averages the swing of (a b c) and that of (g h i). Bisecting the two x axes that
    # they imply does the same, with no seam at 360 degrees.
    right = abc + np.cross(rows[1], ghi)
    level = math.hypot(d, e)
    if level < _ROUNDING:  # straight up or down: pan and swing are the same turn
        return math.atan2(right[1], right[0]), math.copysign(math.pi / 2, f), 0.0
    pan, tilt = math.atan2(-d, e), math.atan2(f, level)  # eq. 2.4 to 2.6
    cos_swing, _, minus_sin_swing = _rotation(pan, tilt, 0.0) @ right
    return pan, tilt, _within_one_turn(math.atan2(-minus_sin_swing, cos_swing))


def _within_one_turn(angle: float) -> float:
    angle %= math.tau
    return 0.0 if math.tau - angle < _ROUNDING else angle
