"""A camera from 3D-2D correspondences alone."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from . import dlt
from .arrays import Array, Mask
from .camera import Camera
from .consensus import no_consensus
from .errors import AffineCameraError, CoplanarPointsError, NoConsensusError
from .hypotheses import spread_px
from .linear import inverse
from .rotations import vector_from_rotation
from .selection import UNDETERMINED, Choice, choose
from .view import View, flatness, require_distinct

FEWEST_POINTS = 6
NEARLY_FLAT = 0.01
# Past this relative error in the focal length, linear error propagation no longer holds.
LOOSE_FOCAL = 0.1

_ASSUMED_NOISE_PX = 0.5
_ASSUMED_NOISE_SHARE = 0.005  # of the pixels' spread, since a larger image is clicked more coarsely


@dataclass(frozen=True, eq=False)
class Resection:
    """A fitted camera.

    Attributes:
        inliers: (N,) which rows were used.
        rms: their reprojection error, in pixels.
        delta_sigma: the standard deviation of `camera.delta`, in radians.
        covariance: (6, 6) of the centre, then of turns about the world's x, y and z.
        intrinsics_sigma: the standard deviations of fx, fy, cx and cy.
        suspects: rows of which one is wrong, where too few points are left to tell which. The
            uncertainty then allows for each of them.
    """

    camera: Camera
    inliers: Mask
    rms: float
    delta_sigma: float
    covariance: Array
    intrinsics_sigma: Array
    suspects: tuple[int, ...] = ()

    @property
    def spare(self) -> int:
        """The equations left over to measure the noise, once the matrix has taken its 11."""
        return 2 * int(self.inliers.sum()) - 11

    @property
    def focal_is_loose(self) -> bool:
        """Whether the fit is so weak that even its uncertainty cannot be trusted."""
        focal = np.abs(self.camera.K.diagonal()[:2])
        return bool((self.intrinsics_sigma[:2] > LOOSE_FOCAL * focal).any())


def resect(xyz: ArrayLike, uv: ArrayLike) -> Resection:
    """Fit a projection matrix to world points (N, 3) and their pixels (N, 2), and decompose it.

    Needs six or more points that are not on one plane. Wrong matches, and rows that hold NaN,
    are left out of `inliers`.
    """
    return resect_view(View.of(xyz, uv, FEWEST_POINTS))


def resect_view(view: View) -> Resection:
    (fit, inliers, _), rivals = _robust_fit(view)
    count = int(inliers.sum())
    if _depth_is_luck(view.xyz, inliers):
        raise _flat("those that agree are on one plane but for a few, which may agree by chance")
    variance = noise_variance(fit.squared_error, 2 * count - 11, view)
    sensitivity = fit.sensitivity()
    sensitivity[:3] *= view.scale
    covariance = variance * sensitivity @ fit.cofactor @ sensitivity.T
    suspects = np.zeros_like(inliers)
    for rival in rivals:  # any of them may be the truth, which must then lie within 3 sigma
        gap = _difference(rival.fit.camera, fit.camera, view.scale)
        covariance += np.outer(gap, gap) / 8
        suspects |= rival.inliers ^ inliers
    covariance = (covariance + covariance.T) / 2
    if not covariance.diagonal().min() >= 0:  # singular but for rounding
        raise _flat("those that agree are nearly on one plane")
    sigmas = np.sqrt(covariance.diagonal())
    result = Resection(
        camera=Camera(fit.camera.K, fit.camera.R, view.origin + view.scale * fit.camera.center),
        inliers=view.rows(inliers),
        rms=math.sqrt(fit.squared_error / count),
        delta_sigma=float(sigmas[10]),
        covariance=covariance[:6, :6],
        intrinsics_sigma=sigmas[6:10],
        suspects=tuple(np.flatnonzero(view.rows(suspects)).tolist()) if rivals else (),
    )
    if result.focal_is_loose and flatness(view.xyz[inliers])[0] < NEARLY_FLAT:
        raise _flat("nearly on one plane")
    return result


def noise_variance(squared_error: float, spare: int, view: View) -> float:
    """What a pixel coordinate's variance must count for, when `spare` equations measure it."""
    variance = squared_error / spare
    if spare <= 3:  # so few fit almost anything, and are not taken at their word
        usual = max(_ASSUMED_NOISE_PX * view.pixel, _ASSUMED_NOISE_SHARE * spread_px(view.uv))
        variance = max(variance, usual**2)
    return variance * widening(spare) ** 2


def widening(spare: int) -> float:
    """What makes 3 sigma as sure as it sounds, when the noise is known from `spare` equations.

    This is Student's t over the normal quantile, in a closed form good to 1% from three up.
    """
    spare = max(spare, 2)
    return math.sqrt(spare * math.expm1(9 * (spare - 1.5) / (spare - 1) ** 2)) / 3


def _difference(camera: Camera, other: Camera, scale: float) -> Array:
    """In the order of FreeFit.sensitivity."""
    lens = (camera.K - other.K)[[0, 1, 0, 1], [0, 1, 2, 2]]
    turn = vector_from_rotation(camera.R.T @ other.R)
    return np.array(
        [*(scale * (camera.center - other.center)), *turn, *lens, camera.delta - other.delta]
    )


def _robust_fit(view: View) -> tuple[Choice, list[Choice]]:
    """The free fit to the rows that agree with each other, in the view's own coordinates."""
    require_distinct(view.xyz, FEWEST_POINTS)
    # Sheer distance must not let a wild row make the others look like a line.
    near = view.xyz[np.abs(view.xyz).max(axis=1) < 1e4]
    thickness, _ = flatness(near)
    if thickness == 0:
        raise _flat("on one plane")
    if _flat_but_for_one(near):
        raise _flat("all on one plane but for one")
    try:
        with np.errstate(all="ignore"):
            return choose(view)
    except (*UNDETERMINED, NoConsensusError) as error:
        if thickness < NEARLY_FLAT:
            raise _flat("nearly on one plane") from None
        if isinstance(error, NoConsensusError | AffineCameraError):
            raise
        raise no_consensus(0, len(view.xyz)) from None


def _leverage(xyz: Array) -> Array:
    """Points that alone give the set its depth share a leverage of 1 or more."""
    points = dlt.homogeneous(xyz)
    return (points @ inverse(points.T @ points + 1e-12 * np.eye(4)) * points).sum(axis=1)


def _flat_but_for_one(xyz: Array) -> bool:
    leverage = _leverage(xyz)
    return bool(leverage.max() > 1 - 1e-9 and np.abs(xyz[leverage.argmax()]).max() < 100)


def _depth_is_luck(xyz: Array, inliers: Mask) -> bool:
    """Whether up to three inliers give all the depth, and as many off their plane disagree.

    A plane leaves the matrix three unknowns, so among many wrong points a few will fit.
    """
    rest, others = xyz[inliers], xyz[~inliers]
    for removed in range(1, min(3, len(others), len(rest) - FEWEST_POINTS) + 1):
        leverage = _leverage(rest)
        if leverage.max() < 0.3:
            break
        rest = np.delete(rest, leverage.argmax(), axis=0)
        variances, axes = np.linalg.eigh(np.cov(rest.T))
        if variances[0] < NEARLY_FLAT**2 * variances[2]:
            heights = (others - rest.mean(axis=0)) @ axes[:, 0]
            return bool((heights**2 > (3 * NEARLY_FLAT) ** 2 * variances[2]).sum() >= removed)
    return False


def _flat(how: str) -> CoplanarPointsError:
    return CoplanarPointsError(
        f"the points are coplanar ({how}), and a flat view cannot separate focal length from "
        "distance: add points well off that plane, or track with a calibration"
    )
