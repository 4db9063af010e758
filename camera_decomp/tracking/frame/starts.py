"""Where a frame's fit starts: near the last pose, or from nothing."""

import math

import cv2
import numpy as np

from ...estimation.model import Pose
from ...estimation.posterior import Iterate
from ...geometry.arrays import Array, Mask
from ...geometry.consensus import best_hypothesis
from ...geometry.lens import Lens
from ...geometry.linear import row_squares, solve, times
from ...geometry.rotations import rotation_from_vector, rotations_from_vectors
from ...geometry.view import View, median, middle_row
from .fit import Fit
from .problem import Problem

FEWEST_TO_TRIM = 10  # below this, too few are left once the doubtful half is set aside
_MOSTLY_RIGHT = 0.65  # the share of inliers at which one round of trimming is enough
_TRIMMED = 9.0  # times the median squared error, where most points are right
_WIDEST = 0.05  # the cosine of the widest ray that a sample may use


def _carried_over(last: Fit, problem: Problem, iterate: Iterate) -> tuple[Pose, Array, Array]:
    """The last fit's pose, the pixels that it gives a new view's points, and their derivatives."""
    was, now = last.problem.observation, problem.observation
    if iterate is last.iterate and was.keys.tobytes() == now.keys.tobytes():
        predicted = was.uv - last.rows[:, :, -1]
        if iterate.model.readout_s:
            predicted -= was.sweep @ iterate.model.readouts_s
        return last.start, predicted, last.rows
    pose = Pose.at(now.origin, last.pose.R, last.pose.center(was.origin))
    optical = problem.built(iterate).dot(pose.R.T) + pose.t
    return pose, *iterate.model.lens.project_with_jacobian(optical)


def follow(
    problem: Problem,
    last: Fit,
    iterate: Iterate,
    gate: float,
    usual_share: float,
    sweep: Array | None,
) -> tuple[Pose, Mask, Array]:
    """Trimmed least squares on the linearised view: right matches all move alike.

    `sweep` (N, 6) is the pose's step at each point's row. Returns the pose, the points near it, and
    their derivatives (N, 2, 6) by the pose.
    """
    pose, predicted, jacobian = _carried_over(last, problem, iterate)
    rows = jacobian[:, :, :7].copy()
    by_pose, residual = rows[:, :, :6], problem.observation.uv - predicted
    if sweep is not None:
        residual -= times(by_pose, sweep)
    rows[:, :, 6] = residual
    trim = len(residual) >= FEWEST_TO_TRIM
    left = residual - middle_row(residual) if trim else residual
    for _ in range(1 if usual_share > _MOSTLY_RIGHT else 2):
        kept = rows
        if trim:  # the better half is safe, and a little more than that is far better spread
            errors = row_squares(left)
            kept = rows.compress(
                errors <= median(errors) * (_TRIMMED if usual_share > _MOSTLY_RIGHT else 1.0), 0
            )
        used = kept.reshape(-1, 7)
        gram = used.T.dot(used)
        step = solve(gram[:6, :6], gram[:6, 6])
        left = residual - by_pose.reshape(-1, 6).dot(step).reshape(-1, 2)
    return pose.moved(step), row_squares(left) < gate**2, by_pose


class Sampler:
    """RANSAC over three-point poses, which needs no special case for a plane."""

    def __init__(self, view: View, lens: Lens) -> None:
        self._view, self._focal = view, lens.K.item(0)
        directions = np.nan_to_num(lens.directions(view.uv))
        # A camera that faces the middle of the points has most of even a fisheye's in front of it.
        x, y, z = middle_row(directions).tolist()
        aside = math.hypot(x, y)
        turn = np.array([y, -x, 0.0]) * math.atan2(aside, z) / (aside or 1.0)
        self._facing = rotation_from_vector(turn)
        turned = directions @ self._facing.T
        self._rays = turned[:, :2] / np.maximum(turned[:, 2:], _WIDEST)
        self._solved: dict[bytes, Array] = {}  # every search draws the same samples

    def pose(self, gates: float) -> tuple[Pose, Mask]:
        """A point agrees within so many of the view's `gates`."""
        view, focal = self._view, self._focal / gates
        ideal, scales = view.with_pixels(focal * self._rays), np.array([[focal], [focal], [1.0]])
        ideal.__dict__["gate"] = view.gate
        P, inliers = best_hypothesis(
            ideal, lambda rows: scales * self._poses(rows), sample_size=3, batch=12, batches=16
        )
        Rt = self._facing.T @ (P / scales)
        if len(inliers) < FEWEST_TO_TRIM and inliers.sum() < 4:
            inliers[:] = True  # three noisy points can miss a fourth that is right
        return Pose(Rt[:, :3], view.scale * Rt[:, 3]), inliers

    def _poses(self, samples: Array) -> Array:
        """(M, 3, 4): every [R | t] that fits one of the `samples` of three rows."""
        key = samples.tobytes()
        if key not in self._solved:
            K, D = np.diag([self._focal, self._focal, 1.0]), np.zeros(4)
            turns: list[Array] = []
            shifts: list[Array] = []
            for xyz, uv in zip(self._view.xyz[samples], self._focal * self._rays[samples]):
                found = cv2.solveP3P(xyz, uv, K, D, cv2.SOLVEPNP_AP3P)
                turns += found[1]
                shifts += found[2]
            R = rotations_from_vectors(np.reshape(turns, (-1, 3)))
            self._solved[key] = np.concatenate([R, np.reshape(shifts, (-1, 3, 1))], axis=2)
        return self._solved[key]
