"""Finding a view's pose: near the last one, from nothing, and on the far side of a planar flip."""

import math
from contextlib import suppress
from typing import NamedTuple

import cv2
import numpy as np

from ..geometry.arrays import Array, Mask
from ..geometry.consensus import best_hypothesis
from ..geometry.errors import NoConsensusError
from ..geometry.lens import Lens
from ..geometry.linear import solve
from ..geometry.rotations import rotation_from_vector, vector_from_rotation
from ..geometry.view import View, flatness, median
from .fit import Fit, Problem, adjust
from .model import Pose

NO_FIT = (NoConsensusError, np.linalg.LinAlgError, OverflowError)
MAY_FLIP = 0.1  # flatness below which the mirror-image pose can fit about as well
FEWEST_TO_FOLLOW = 10  # below this, too few are left once the doubtful half is set aside
_SCATTER = cv2.COVAR_NORMAL | cv2.COVAR_ROWS
_BY_CHANCE = math.log(0.02)


def follow(
    problem: Problem, pose: Pose, gate: float, usual_share: float, sweep: Array | None
) -> tuple[Pose, Mask, Array]:
    """Trimmed least squares on the linearised view: right matches all move alike.

    `sweep` (N, 6) is the pose's step at each point's row. Returns the pose, the points near it, and
    their derivatives (N, 2, 6) by the pose.
    """
    model = problem.belief.model
    predicted, jacobian = model.lens.project_with_jacobian(problem.mean_xyz @ pose.R.T + pose.t)
    rows, by_pose = jacobian[:, :, :7], jacobian[:, :, :6]
    residual = problem.sighting.uv - predicted
    if sweep is not None:
        residual -= (by_pose @ sweep[:, :, None])[:, :, 0]
    rows[:, :, 6] = residual
    left = residual - np.sort(residual, axis=0)[len(residual) // 2]
    for _ in range(1 if usual_share > 0.65 else 2):
        errors = np.einsum("ni,ni->n", left, left)
        # The better half is safe, and a little more than that is far better spread.
        limit = median(errors) * (9.0 if usual_share > 0.65 else 1.0)
        used = rows[errors <= limit].reshape(-1, 7)
        gram = used.T @ used
        step = solve(gram[:6, :6], gram[:6, 6])
        left = residual - by_pose @ step
    return pose.moved(step), np.einsum("ni,ni->n", left, left) < gate**2, by_pose


def sample_pose(view: View, lens: Lens, widen: float = 1.0) -> tuple[Pose, Mask]:
    """RANSAC over three-point poses, which needs no special case for a plane.

    A point agrees within `widen` of the view's gates.
    """
    focal = lens.K.item(0) / widen
    K = np.diag([focal, focal, 1.0])
    directions = np.nan_to_num(lens.directions(view.uv))
    # A camera that faces the middle of the points has most of even a fisheye's in front of it.
    x, y, z = np.sort(directions, axis=0)[len(directions) // 2].tolist()
    aside = math.hypot(x, y)
    facing = rotation_from_vector(np.array([y, -x, 0.0]) * math.atan2(aside, z) / (aside or 1.0))
    turned = directions @ facing.T
    ideal = view.with_pixels(focal * turned[:, :2] / np.maximum(turned[:, 2:], 0.05))
    ideal.__dict__["gate"] = view.gate

    def propose(samples: Array) -> Array:
        matrices = []
        for xyz, uv in zip(ideal.xyz[samples], ideal.uv[samples]):
            _, turns, shifts = cv2.solveP3P(xyz, uv, K, np.zeros(4), cv2.SOLVEPNP_AP3P)
            matrices += [(cv2.Rodrigues(r)[0], t) for r, t in zip(turns, shifts)]
        if not matrices:
            return np.empty((0, 3, 4))
        return K @ np.concatenate([np.array(part) for part in zip(*matrices)], axis=2)

    P, inliers = best_hypothesis(ideal, propose, sample_size=3, batch=12, batches=16)
    Rt = facing.T @ (P / K.diagonal()[:, None])
    if len(inliers) < FEWEST_TO_FOLLOW and inliers.sum() < 4:
        inliers[:] = True  # three noisy points can miss a fourth that is right
    return Pose(Rt[:, :3], view.scale * Rt[:, 3]), inliers


def pixel_area(uv: Array) -> float:
    """The area over which wrong matches could fall."""
    ordered, skip = np.sort(uv, axis=0), len(uv) // 10
    wide, high = (ordered[-1 - skip] - ordered[skip]).tolist()
    return max(wide * high, 0.1 * max(wide, high) ** 2, 1e-300) * (1.5 if skip else 1.0)


def unlikelihood(fit: Fit) -> float:
    """Twice the negative log-likelihood of a view's pixels: it compares fits of any inliers."""
    sighting = fit.problem.sighting
    spare = max(2 * fit.count - fit.absorbed, 0.5)
    floor = (0.1 * sighting.pixel) ** 2 * (1 + 40 / spare)
    variance, anywhere = fit.squared_error / spare + floor, math.log(pixel_area(sighting.uv))
    unexplained = 2 * len(sighting) - spare
    return unexplained * anywhere + spare * (math.log(2 * math.pi * variance) + 1) + fit.strain


def by_chance(fit: Fit) -> bool:
    """Whether pixels that had nothing to do with their points could agree as well."""
    total, count = len(fit.inliers), fit.count
    reach = math.pi * 2 * fit.squared_error / count / pixel_area(fit.problem.sighting.uv)
    choices = math.lgamma(total + 1) - math.lgamma(count + 1) - math.lgamma(total - count + 1)
    spare = max(count - fit.absorbed / 2, 1.0)
    return (
        choices + math.log(count) * 3 * (count > 5) + spare * math.log(reach + 1e-300) > _BY_CHANCE
    )


class Rival(NamedTuple):
    """A flat view's other pose, and the chi-square by which it fits worse."""

    pose: Pose
    excess: float


def settle_flip(fit: Fit, gate: float) -> tuple[Fit, Rival | None, float]:
    """The better and the worse of a flat view's two poses, and the view's flatness."""
    problem = fit.problem
    xyz = problem.sighting.xyz[fit.inliers] - problem.sighting.origin
    (a, b, c), (_, d, e), (_, _, f) = cv2.calcCovarMatrix(xyz, None, _SCATTER)[0].tolist()
    least = 4 * (a * (d * f - e * e) - b * (b * f - e * c) + c * (b * e - d * c))
    if least > MAY_FLIP**2 * (a + d + f) ** 3:  # a bound on the flatness, far quicker than it is
        return fit, None, math.sqrt(least / (a + d + f) ** 3)
    thickness, normal = flatness(xyz)
    if thickness < MAY_FLIP:
        with suppress(*NO_FIT):
            start = flipped(fit.pose, xyz.mean(axis=0), normal)
            other = adjust(problem, start, fit.inliers, gate, fit.pull, choose=False)
            if np.trace(other.pose.R @ fit.pose.R.T) > 1 + 2 * math.cos(0.02):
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


def flipped(pose: Pose, middle: Array, normal: Array) -> Pose:
    """The pose whose plane leans the other way about the line of sight to its `middle`."""
    R, t = pose
    sight = R @ middle + t
    across = np.eye(3) - 2 * np.outer(sight, sight) / (sight @ sight)
    other = across @ R @ (np.eye(3) - 2 * np.outer(normal, normal))
    return Pose(other, sight - other @ middle)
