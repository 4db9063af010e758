"""What is reported for one frame, and whether it is certain enough to use."""

import math
from dataclasses import dataclass

import numpy as np

from ..geometry.arrays import Array, Mask
from ..geometry.camera import Camera
from ..geometry.resection import LOOSE_FOCAL, Resection
from ..geometry.rotations import cross_matrix, vector_from_rotation
from ..geometry.view import View
from .belief import relative_focal_sigma
from .fit import LINEAR_STEP, refit
from .observation import Observation
from .search import MAY_FLIP


@dataclass(frozen=True, eq=False)
class Estimate:
    """One frame's camera.

    Attributes:
        distortion: the coefficients that go with `camera.K`, in ROS's order.
        inliers: (N,) which of the given rows were used.
        rms: their reprojection error, in pixels.
        covariance: (6, 6) of the centre, then of turns about the world's x, y and z.
        delta, delta_sigma: in radians; None where the view cannot show delta.
        withheld: why the pose must not be used and what would help; None for a usable pose.
    """

    camera: Camera
    distortion: Array
    inliers: Mask
    rms: float
    covariance: Array
    delta: float | None
    delta_sigma: float | None
    withheld: str | None = None

    @property
    def position_sigma(self) -> float:
        """The RMS error to expect of the centre, in world units."""
        return _position_sigma(self.covariance)


def from_observation(seen: Observation, max_relative_sigma: float) -> Estimate:
    fit, view = seen.fit, seen.fit.view
    step = fit.step(seen.lens.parameters - fit.lens.parameters)
    if seen.lens is not fit.lens and fit.size(step) > LINEAR_STEP:
        fit = refit(fit, seen.lens)
        step = fit.step()
    pose = fit.pose.moved(step)
    camera = Camera(seen.lens.K.copy(), pose.R.copy(), pose.center(view))
    left = fit.residuals_after(step)
    local = seen.variance * fit.pose_cofactor + fit.coupling @ seen.lens_covariance @ fit.coupling.T
    if seen.skew is not None and seen.skewed:  # whatever bent the image may have turned the pose
        local[:3, :3] += np.eye(3) * seen.skew.delta**2
    to_world = np.zeros((6, 6))
    to_world[:3, :3] = view.scale * pose.R.T @ cross_matrix(pose.t)
    to_world[:3, 3:] = view.scale * pose.R.T
    to_world[3:, :3] = pose.R.T
    covariance = to_world @ local @ to_world.T
    flip = _flip_covariance(seen, camera)
    if flip is not None:
        covariance += flip

    focal_sigma = relative_focal_sigma(seen.lens, seen.lens_covariance)
    if flip is not None:
        advice = "two poses fit this flat view: tilt the target, or show another face of it"
    elif focal_sigma > LOOSE_FOCAL / 3:
        advice = "the focal length is in doubt: come closer, and show two or three faces"
    elif seen.thickness < MAY_FLIP:
        advice = "the view is flat: come closer, tilt the target, or show another face of it"
    else:
        advice = "come closer, so that the target fills more of the image"
    distance = view.scale * math.hypot(*pose.t.tolist())
    delta, delta_sigma = seen.skew[:2] if seen.skew else (None, None)
    return Estimate(
        camera=camera,
        distortion=seen.lens.D.copy(),
        inliers=view.rows(fit.inliers),
        rms=math.sqrt(left @ left / fit.count),
        covariance=(covariance + covariance.T) / 2,
        delta=delta,
        delta_sigma=delta_sigma,
        withheld=_withheld(
            covariance, distance, focal_sigma > LOOSE_FOCAL, max_relative_sigma, advice
        ),
    )


def from_resection(fit: Resection, view: View, max_relative_sigma: float) -> Estimate:
    advice = "come closer, show another face of the target, or let the intrinsics be learned"
    distance = float(np.linalg.norm(fit.camera.center - view.origin))
    return Estimate(
        camera=fit.camera,
        distortion=np.zeros(5),
        inliers=fit.inliers,
        rms=fit.rms,
        covariance=fit.covariance,
        delta=fit.camera.delta,
        delta_sigma=fit.delta_sigma,
        withheld=_withheld(
            fit.covariance, distance, fit.focal_is_loose, max_relative_sigma, advice
        ),
    )


def _flip_covariance(seen: Observation, camera: Camera) -> Array | None:
    """Enough to hold a flat view's other pose within 3 sigma, unless the pixels rule it out."""
    rival = seen.rival
    if rival is None:
        return None
    chi_square = (rival.squared_error - seen.fit.squared_error) / seen.variance
    if chi_square > 12:
        return None
    turn = vector_from_rotation(rival.pose.R.T @ camera.R)
    gap = np.concatenate([rival.pose.center(rival.view) - camera.center, turn])
    return np.outer(gap, gap) * max(1 / (1 + math.exp(chi_square / 2)), 1 / 8)


def _position_sigma(covariance: Array) -> float:
    return math.sqrt(abs(covariance.item(0) + covariance.item(7) + covariance.item(14)))


def _withheld(
    covariance: Array, distance: float, focal_is_loose: bool, limit: float, advice: str
) -> str | None:
    share = _position_sigma(covariance) / distance
    if not share <= limit:
        return f"too uncertain (sigma is {share:.1%} of the range, limit {limit:.1%}); {advice}"
    if focal_is_loose:
        return f"too uncertain (the focal length is loose); {advice}"
    return None
