"""A flat view fits two poses, which lean opposite ways about the line of sight."""

import math
from contextlib import suppress
from functools import lru_cache
from typing import NamedTuple

import cv2
import numpy as np

from ...estimation.model import Pose
from ...estimation.posterior import Iterate
from ...geometry.arrays import Array
from ...geometry.rotations import rotation_from_vector, vector_from_rotation
from ...geometry.view import flatness
from .fit import Fit, adjust
from .search import NO_FIT

MAY_FLIP = 0.1  # flatness below which the mirror-image pose can fit about as well
_RULED_OUT = 60.0  # a chi-square
_SAME_PLACE, _MOST_FRAMES = 0.06, 30  # a share of the range; how long a search holds good there
_WIDE = 0.2  # the points' RMS radius, as a share of the range
_SCATTER = cv2.COVAR_NORMAL | cv2.COVAR_ROWS


class Rival(NamedTuple):
    """A flat view's other pose, and the chi-square by which it fits worse."""

    pose: Pose
    excess: float


class _Plane(NamedTuple):
    middle: Array
    normal: Array
    radius: float  # the points' RMS distance from the middle


class _Search:
    """What a search for a `fit`'s other pose found.

    `start` is the mirror image that it began at. `other` is None if it led back to the same pose.
    """

    def __init__(self, fit: Fit, start: Pose, other: Fit | None, excess: float) -> None:
        self.fit, self.start, self.other, self.ruled_out = fit, start, other, excess > _RULED_OUT
        self._points, self._center = _points_and_center(fit)

    def holds_for(self, fit: Fit) -> bool:
        """Whether a fit is of about the same points from about the same place, and as good."""
        points, center = _points_and_center(fit)
        return (
            len(points ^ self._points) < len(points) / 5
            and math.dist(center, self._center) < _SAME_PLACE * math.hypot(*fit.pose.t.tolist())
            and fit.excess_over(self.fit) < _RULED_OUT / 2
            and fit.problem.posterior.focal_sigma <= 2 * self.fit.problem.posterior.focal_sigma
        )

    def carried_to(self, fit: Fit, start: Pose) -> tuple[Pose, Iterate]:
        """Where the other pose is likely to be, for a later fit and its mirror image."""
        if self.other is None:
            return start, fit.iterate
        (R, t), turn = self.other.pose, start.R @ self.start.R.T
        same = self.fit.problem.posterior is fit.problem.posterior
        # Made a rotation afresh: the two poses feed each other, which would multiply rounding.
        R = rotation_from_vector(vector_from_rotation(turn @ R))
        pose = Pose(R, start.t + turn @ (t - self.start.t))
        return pose, self.other.iterate if same else fit.iterate


def _points_and_center(fit: Fit) -> tuple[set[float], list[float]]:
    observation = fit.problem.observation
    return set(observation.keys[fit.inliers].tolist()), fit.pose.center(observation.origin).tolist()


class Flips:
    """Whether a view has two poses goes with where the camera is, not with where it points. So
    while it stays about there, a rival that was ruled out is left alone, and another is followed.
    """

    def __init__(self) -> None:
        self._last: _Search | None = None
        self._frames, self._thickness = 0, 0.0

    def settle(self, fit: Fit, gate: float) -> tuple[Fit, Rival | None, float]:
        """The better and the worse of a view's two poses, and the view's flatness."""
        self._frames += 1
        last = self._last
        if last is None or self._frames >= _MOST_FRAMES or not last.holds_for(fit):
            last, self._frames = None, 0
        elif last.ruled_out:
            return fit, None, self._thickness
        rival, self._last = None, None
        self._thickness, start = _mirror_image(fit, gate)
        if start is not None:
            with suppress(*NO_FIT):
                fit, rival, self._last = _compare(fit, gate, start, last)
        return fit, rival, self._thickness


def _compare(
    fit: Fit, gate: float, start: Pose, last: _Search | None
) -> tuple[Fit, Rival | None, _Search | None]:
    """The better pose, the worse, and what is worth remembering."""
    if last is not None and last.other is None:
        rival = _plateau(fit, start)
        if rival is not None and rival.excess > 0:
            return fit, rival, last
    pose, iterate = (start, fit.iterate) if last is None else last.carried_to(fit, start)
    other = adjust(fit.problem, pose, fit.inliers, gate, iterate, rough=True)
    if np.vdot(other.pose.R, fit.pose.R) > 1 + 2 * math.cos(0.04):
        rival = _plateau(fit, start)
        return fit, rival, None if rival is None else _Search(fit, start, None, rival.excess)
    excess = other.excess_over(fit)
    if excess < 0:
        better = adjust(fit.problem, other.pose, fit.inliers, gate, other.optimum)
        return better, Rival(fit.pose, -excess), None
    return fit, Rival(other.pose, excess), _Search(fit, start, other, excess)


def _mirror_image(fit: Fit, gate: float) -> tuple[float, Pose | None]:
    """The view's flatness, and the pose that leans the other way, if that could fit too."""
    observation = fit.problem.observation
    xyz = observation.xyz.compress(fit.inliers, 0) - observation.origin
    thickness, plane = _shape(xyz.tobytes())
    if plane is None:
        return thickness, None
    # Perspective tells the two apart at once where many points span a wide angle.
    wide = len(xyz) >= 24 and plane.radius**2 > _WIDE**2 * (fit.pose.t @ fit.pose.t)
    if wide and fit.squared_error < fit.count * (gate / 4) ** 2:
        return thickness, None
    return thickness, _flipped(fit.pose, plane.middle, plane.normal)


@lru_cache(1)  # frame after frame shows the same points
def _shape(points: bytes) -> tuple[float, _Plane | None]:
    """Their flatness, and their plane if they are flat enough to flip."""
    xyz = np.frombuffer(points).reshape(-1, 3)
    scatter, middle = cv2.calcCovarMatrix(xyz, np.zeros((1, 3)), _SCATTER)
    (a, b, c), (_, d, e), (_, _, f) = scatter.tolist()
    least = 4 * (a * (d * f - e * e) - b * (b * f - e * c) + c * (b * e - d * c))
    if least > MAY_FLIP**2 * (a + d + f) ** 3:  # a bound on the flatness, far quicker than it is
        return math.sqrt(least / (a + d + f) ** 3), None
    thickness, normal = flatness(xyz)
    plane = _Plane(middle[0], normal, math.sqrt((a + d + f) / len(xyz)))
    return thickness, plane if thickness < MAY_FLIP else None


def _plateau(fit: Fit, start: Pose) -> Rival | None:
    """Where the two poses have merged, all that lies between them may still fit about as well."""
    axis = vector_from_rotation(start.R @ fit.pose.R.T)
    there = Fit(fit.problem, start, fit.optimum, fit.inliers, fit.variance)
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
    other = R - (R @ normal)[:, None] * (2 * normal)
    other -= sight[:, None] * (sight @ other * (2 / (sight @ sight)))
    return Pose(other, sight - other @ middle)
