"""A camera from 3D-2D correspondences alone."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from . import dlt
from .arrays import Array, Mask
from .camera import Camera
from .consensus import best_hypothesis, no_consensus, require_consensus, reselect, squared_errors
from .errors import AffineCameraError, CoplanarPointsError, NoConsensusError, SingularMatrixError
from .view import View, flatness, require_distinct

FEWEST_POINTS = 6
NEARLY_FLAT = 0.01
# Past this relative error in the focal length, linear error propagation no longer holds.
LOOSE_FOCAL = 0.1
UNDETERMINED = (np.linalg.LinAlgError, SingularMatrixError, AffineCameraError)

_ALWAYS_KEPT_PX = 3.0  # room for the lens distortion that a matrix cannot follow
_ASSUMED_NOISE_PX = 0.5


@dataclass(frozen=True, eq=False)
class Resection:
    """A fitted camera.

    Attributes:
        inliers: (N,) which rows were used.
        rms: their reprojection error, in pixels.
        delta_sigma: the standard deviation of `camera.delta`, in radians.
        covariance: (6, 6) of the centre, then of turns about the world's x, y and z.
        intrinsics_sigma: the standard deviations of fx, fy, cx and cy.
    """

    camera: Camera
    inliers: Mask
    rms: float
    delta_sigma: float
    covariance: Array
    intrinsics_sigma: Array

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
    fit, inliers = _robust_fit(view)
    count = int(inliers.sum())
    spare = 2 * count - 11
    # Six or seven points fit almost anything, so their residual is not taken at its word.
    doubt = max(4 - spare, 0)
    variance = (fit.squared_error + doubt * (_ASSUMED_NOISE_PX * view.pixel) ** 2) / (spare + doubt)
    # A variance from few residuals is itself unsure. This follows the F distribution's 95% point.
    variance *= 1 + 4 / (spare + doubt) + 11 / (spare + doubt) ** 2
    sensitivity = fit.sensitivity()
    sensitivity[:3] *= view.scale
    covariance = variance * sensitivity @ fit.cofactor @ sensitivity.T
    covariance = (covariance + covariance.T) / 2
    sigmas = np.sqrt(np.abs(covariance.diagonal()))
    result = Resection(
        camera=Camera(fit.camera.K, fit.camera.R, view.origin + view.scale * fit.camera.center),
        inliers=view.rows(inliers),
        rms=math.sqrt(fit.squared_error / count),
        delta_sigma=float(sigmas[10]),
        covariance=covariance[:6, :6],
        intrinsics_sigma=sigmas[6:10],
    )
    if result.focal_is_loose and flatness(view.xyz[inliers])[0] < NEARLY_FLAT:
        raise _flat("nearly on one plane")
    return result


def _robust_fit(view: View) -> tuple[dlt.FreeFit, Mask]:
    """The free fit to the rows that agree with each other, in the view's own coordinates."""
    require_distinct(view.xyz, FEWEST_POINTS)
    # Sheer distance must not let a wild row make the others look like a line.
    thickness, _ = flatness(view.xyz[np.abs(view.xyz).max(axis=1) < 1e4])
    if thickness == 0:
        raise _flat("on one plane")
    try:
        with np.errstate(all="ignore"):
            return _grow(view, _first_inliers(view))
    except (*UNDETERMINED, NoConsensusError) as error:
        if thickness < NEARLY_FLAT:
            raise _flat("nearly on one plane") from None
        if isinstance(error, NoConsensusError | AffineCameraError):
            raise
        if _flat_but_for_one(view.xyz):
            raise _flat("all on one plane but for one") from None
        raise no_consensus(0, len(view.xyz)) from None


def _first_inliers(view: View) -> Mask:
    errors = squared_errors(dlt.linear_fit(view.xyz, view.uv), view.xyz, view.uv)
    if errors.max() < view.gate**2:
        return np.ones(len(errors), dtype=bool)
    if _flat_but_for_one(view.xyz):
        raise SingularMatrixError
    _, inliers = best_hypothesis(
        view,
        lambda samples: dlt.linear_fit(view.xyz[samples], view.uv[samples]),
        sample_size=FEWEST_POINTS,
        batch=48,
        batches=40,
    )
    return inliers


def _grow(view: View, inliers: Mask) -> tuple[dlt.FreeFit, Mask]:
    """Fit and choose inliers in turn, until the choice stands."""
    gate = view.gate
    for remaining in range(8, -1, -1):
        if inliers.sum() < FEWEST_POINTS:
            break
        xyz, uv = view.xyz[inliers], view.uv[inliers]
        fit = dlt.refine(dlt.linear_fit(xyz, uv), xyz, uv, tolerance=1e-6 * view.pixel)
        errors = squared_errors(fit.P, view.xyz, view.uv)
        chosen = reselect(errors, inliers, 11, _ALWAYS_KEPT_PX * view.pixel, gate)
        if not remaining or np.array_equal(chosen, inliers):
            require_consensus(inliers, FEWEST_POINTS)
            return fit, inliers
        inliers = chosen
    raise no_consensus(int(inliers.sum()), len(inliers))


def _flat_but_for_one(xyz: Array) -> bool:
    """A point that alone gives the set its depth has a leverage of 1."""
    basis, _ = np.linalg.qr(dlt.homogeneous(xyz))
    leverage = (basis**2).sum(axis=1)
    return bool(leverage.max() > 1 - 1e-9 and np.abs(xyz[leverage.argmax()]).max() < 100)


def _flat(how: str) -> CoplanarPointsError:
    return CoplanarPointsError(
        f"the points are coplanar ({how}), and a flat view cannot separate focal length from "
        "distance: add points well off that plane, or track with a calibration"
    )
