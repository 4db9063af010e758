"""A flat view fits two poses, which lean opposite ways about the line of sight."""

import math
from contextlib import suppress
from typing import NamedTuple

import cv2
import numpy as np

from ...geometry.arrays import Array
from ...geometry.rotations import vector_from_rotation
from ...geometry.view import flatness
from ..model.unknowns import Pose
from .fit import Fit, adjust
from .search import NO_FIT

MAY_FLIP = 0.1  # flatness below which the mirror-image pose can fit about as well
_RULED_OUT, _FRAMES_RULED_OUT = 60.0, 8  # a chi-square, and how long a moving camera leaves it so
_WIDE = 0.2  # the points' RMS radius, as a share of the range
_SCATTER = cv2.COVAR_NORMAL | cv2.COVAR_ROWS


class Rival(NamedTuple):
    """A flat view's other pose, and the chi-square by which it fits worse."""

    pose: Pose
    excess: float


class Flips:
    """Remembers a rival that was ruled out, for as long as the view stays nearly the same."""

    def __init__(self) -> None:
        self._ruled_out: tuple[set[float], Array, float] | None = None
        self._frames = 0

    def settle(self, fit: Fit, gate: float) -> tuple[Fit, Rival | None, float]:
        """The better and the worse of a view's two poses, and the view's flatness."""
        self._frames += 1
        keys = fit.problem.sighting.keys
        if self._ruled_out is not None and self._frames < _FRAMES_RULED_OUT:
            points, R, thickness = self._ruled_out
            turned = np.vdot(R, fit.pose.R) < 1 + 2 * math.cos(0.06)
            if not turned and len(points ^ set(keys[fit.inliers].tolist())) < len(points) / 5:
                return fit, None, thickness
        fit, rival, thickness = _settle(fit, gate)
        self._ruled_out, self._frames = None, 0
        if rival is not None and rival.excess > _RULED_OUT:
            self._ruled_out = set(keys[fit.inliers].tolist()), fit.pose.R, thickness
        return fit, rival, thickness


def _settle(fit: Fit, gate: float) -> tuple[Fit, Rival | None, float]:
    problem = fit.problem
    xyz = problem.sighting.xyz[fit.inliers] - problem.sighting.origin
    (a, b, c), (_, d, e), (_, _, f) = cv2.calcCovarMatrix(xyz, np.zeros((1, 3)), _SCATTER)[
        0
    ].tolist()
    least = 4 * (a * (d * f - e * e) - b * (b * f - e * c) + c * (b * e - d * c))
    if least > MAY_FLIP**2 * (a + d + f) ** 3:  # a bound on the flatness, far quicker than it is
        return fit, None, math.sqrt(least / (a + d + f) ** 3)
    thickness, normal = flatness(xyz)
    # Perspective tells the two apart at once where many points span a wide angle.
    wide = len(xyz) >= 24 and xyz.var(axis=0).sum() > (_WIDE * np.linalg.norm(fit.pose.t)) ** 2
    if thickness < MAY_FLIP and not (wide and fit.squared_error < fit.count * (gate / 4) ** 2):
        with suppress(*NO_FIT):
            start = _flipped(fit.pose, xyz.mean(axis=0), normal)
            other = adjust(problem, start, fit.inliers, gate, fit.pull, rough=True)
            if np.trace(other.pose.R @ fit.pose.R.T) > 1 + 2 * math.cos(0.04):
                return fit, _plateau(fit, start), thickness
            excess = other.excess_over(fit)
            if excess < 0:
                better = adjust(problem, other.pose, fit.inliers, gate, other.pull)
                return better, Rival(fit.pose, -excess), thickness
            return fit, Rival(other.pose, excess), thickness
    return fit, None, thickness


def _plateau(fit: Fit, start: Pose) -> Rival | None:
    """Where the two poses have merged, all that lies between them may still fit about as well."""
    axis = vector_from_rotation(start.R @ fit.pose.R.T)
    there = Fit(fit.problem, start, fit.pull, fit.inliers, fit.variance)
    covariance = there.pose_covariance(there.variance)[:, :3] @ axis
    back, variance = float(there.step[:3] @ axis), float(covariance[:3] @ axis)
    if not variance > 0:
        return None
    pose = start.moved(there.step[:6] - covariance * back / variance)
    held = back**2 / variance * fit.variance / fit.variances.effective
    return Rival(pose, there.excess_over(fit) + held)


def _flipped(pose: Pose, middle: Array, normal: Array) -> Pose:
    """The pose whose plane leans the other way about the line of sight to its `middle`."""
    R, t = pose
    sight = R @ middle + t
    across = np.eye(3) - 2 * np.outer(sight, sight) / (sight @ sight)
    other = across @ R @ (np.eye(3) - 2 * np.outer(normal, normal))
    return Pose(other, sight - other @ middle)
