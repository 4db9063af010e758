"""Finding a view's pose: near the last one, from nothing, and on the far side of a planar flip."""

import math
from contextlib import suppress

import cv2
import numpy as np

from ..geometry.arrays import Array, Mask
from ..geometry.consensus import best_hypothesis, no_consensus
from ..geometry.errors import CameraDecompError, NoConsensusError
from ..geometry.lens import Lens
from ..geometry.linear import solve
from ..geometry.resection import Resection, resect_view
from ..geometry.view import View, flatness, median
from .fit import Fit, Pose, adjust, linearise
from .referee import outvoted, votes_to_beat

NO_FIT = (NoConsensusError, np.linalg.LinAlgError)
MAY_FLIP = 0.1  # flatness below which the mirror-image pose can fit about as well
_FEWEST_TO_FOLLOW = 10  # below this, too few are left once the doubtful half is set aside


class PoseFinder:
    """Tries the last frame's pose before sampling. That saves time and never changes the answer."""

    def __init__(self) -> None:
        self._last: tuple[Array, Array] | None = None
        self._share = 1.0
        self._mean_square = 0.0
        self._free_view: View | None = None
        self._free: Resection | None = None

    def forget(self) -> None:
        self._last = None

    def remember(self, fit: Fit) -> None:
        self._last = fit.pose.R, fit.pose.center(fit.view)
        self._share = fit.count / len(fit.inliers)
        self._mean_square = fit.squared_error / fit.count

    def find(self, view: View, lens: Lens) -> Fit:
        if self._last is not None and len(view.xyz) >= _FEWEST_TO_FOLLOW:
            R, center = self._last
            with suppress(*NO_FIT):
                near = _follow(view, lens, Pose.at(view, R, center))
                fit = adjust(view, lens, *near)
                as_many = fit.count >= max(self._share - 0.2, 0.45) * len(view.xyz)
                usual = 4 * self._mean_square + (0.2 * view.pixel) ** 2
                if as_many and fit.squared_error < usual * fit.count:
                    return fit
        fit = adjust(view, lens, *sample_pose(view, lens))
        if votes_to_beat(fit) <= len(view.xyz) and outvoted(fit, self.free_fit(view)):
            raise no_consensus(fit.count, len(view.xyz))
        return fit

    def free_fit(self, view: View) -> Resection | None:
        """The view's free matrix, if it has one. Fitted once, however many lenses are tried."""
        if view is not self._free_view:
            self._free_view, self._free = view, None
            with suppress(CameraDecompError):
                self._free = resect_view(view)
        return self._free


def _follow(view: View, lens: Lens, pose: Pose) -> tuple[Pose, Mask]:
    """Trimmed least squares on the linearised view: right matches all move alike."""
    rows, _ = linearise(view, lens, pose)
    jacobian, residual = rows[:, :, :6], rows[:, :, 12]
    left = residual - np.sort(residual, axis=0)[len(residual) // 2]
    for _ in range(2):
        errors = (left * left).sum(axis=1)
        used = rows[errors <= median(errors)].reshape(-1, 13)
        gram = used[:, :6].T @ used
        step = solve(gram[:, :6], gram[:, 12])
        left = residual - jacobian @ step
    return pose.moved(step), (left * left).sum(axis=1) < view.gate**2


def sample_pose(view: View, lens: Lens) -> tuple[Pose, Mask]:
    """RANSAC over three-point poses, which needs no special case for a plane."""
    focal = abs(lens.K.item(0))
    K = np.diag([focal, focal, 1.0])
    ideal = view.with_pixels(np.nan_to_num(lens.rays(view.uv)).clip(-1e3, 1e3) * focal)

    def propose(samples: Array) -> Array:
        matrices = []
        for xyz, uv in zip(ideal.xyz[samples], ideal.uv[samples]):
            _, turns, shifts = cv2.solveP3P(xyz, uv, K, np.zeros(4), cv2.SOLVEPNP_AP3P)
            matrices += [np.hstack([cv2.Rodrigues(r)[0], t]) for r, t in zip(turns, shifts)]
        return K @ np.reshape(matrices, (-1, 3, 4))

    P, inliers = best_hypothesis(ideal, propose, sample_size=3, batch=12, batches=20)
    Rt = P / K.diagonal()[:, None]
    if len(inliers) < _FEWEST_TO_FOLLOW and inliers.sum() < 4:
        inliers[:] = True  # three noisy points can miss a fourth that is right
    return Pose(Rt[:, :3], Rt[:, 3]), inliers


def flipped(fit: Fit, normal: Array) -> Pose:
    """The pose whose plane leans the other way about the line of sight."""
    R, t = fit.pose
    middle = fit.view.xyz[fit.inliers].mean(axis=0)
    sight = R @ middle + t
    across = np.eye(3) - 2 * np.outer(sight, sight) / (sight @ sight)
    other = across @ R @ (np.eye(3) - 2 * np.outer(normal, normal))
    return Pose(other, sight - other @ middle)


def settle_flip(fit: Fit, belief: Array | None = None) -> tuple[Fit, Fit | None, float]:
    """The better and the worse of a flat view's two poses, and the view's flatness.

    The second is None where there is only one.
    """
    thickness, normal = flatness(fit.view.xyz[fit.inliers])
    if thickness < MAY_FLIP:
        with suppress(*NO_FIT):
            other = adjust(fit.view, fit.lens, flipped(fit, normal), fit.inliers, belief, False)
            if np.trace(other.pose.R @ fit.pose.R.T) < 1 + 2 * math.cos(0.02):
                if other.squared_error < fit.squared_error:
                    return (
                        adjust(fit.view, other.lens, other.pose, fit.inliers, belief),
                        fit,
                        thickness,
                    )
                return fit, other, thickness
    return fit, None, thickness
