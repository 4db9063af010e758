"""What is reported for one frame, and whether it is certain enough to use."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..estimation.model import CAMERA, Pose
from ..estimation.noise import INDEPENDENT_POINTS, least_variance
from ..estimation.parts import TERMS
from ..geometry.arrays import Array, Mask
from ..geometry.camera import Camera
from ..geometry.errors import CoplanarPointsError
from ..geometry.lens import PLUMB_BOB, Lens
from ..geometry.linear import outer
from ..geometry.resection import FEWEST_POINTS, LOOSE_FOCAL, NEARLY_FLAT, Resection
from ..geometry.rotations import cross_matrix, vector_from_rotation
from ..geometry.view import View
from .frame.changes import SKEWED, SPARSE
from .frame.flips import MAY_FLIP, Flips
from .frame.hunt import Finding
from .frame.skew import measure_skew
from .status import TargetStatus

_UNKNOWN_FOCAL = 0.25
_LOOSE_FLAT_FOCAL = 0.08  # a flat view's errors stop being linear sooner
_ZOOM_PER_GAIN, _MOST_ZOOM = 0.003, 0.05
# A detector's small bias at every tag teaches a lens no better than this: a share of its focal
# length, and radians of its axis, by which the learned map then leans.
_TAG_BIAS = 0.002
_UNUSUAL = 9.0  # times the usual variance
_IDENTITY = np.eye(3)
_DOUBTS = {
    "zoom": "this frame does not fit the lens, as after a zoom or a refocus",
    "lens": "this frame does not fit the lens",
    "skew": "the image axes are skewed in this frame",
    "part": "a part of the target is not where it was",
}


@dataclass(frozen=True, eq=False)
class Estimate:
    """One frame's camera.

    Attributes:
        distortion: the coefficients of `model` that go with `camera.K`, in ROS's order.
        inliers: (N,) which of the given rows were used.
        rms: their reprojection error, in pixels.
        covariance: (6, 6) of the centre, then of turns about the world's x, y and z.
        delta, delta_sigma: in radians; None where the view cannot show delta.
        withheld: why the pose must not be used and what would help; None for a usable pose.
        delta_raw: delta before the target's and the shutter's corrections.
        readout_s, target_error: the shutter's readout time, and the RMS distance of the target's
            points from their drawing; None while they are not known.
        doubt: why the covariance is wider than usual, if the model does not explain this frame.
        delta_pooled, delta_pooled_sigma: delta over the keyframes together, which flat views give
            too, in radians; None until they show it.
    """

    camera: Camera
    distortion: Array
    inliers: Mask
    rms: float
    covariance: Array
    delta: float | None
    delta_sigma: float | None
    withheld: str | None = None
    delta_raw: float | None = None
    readout_s: float | None = None
    target_error: float | None = None
    model: str = PLUMB_BOB
    doubt: str | None = None
    delta_pooled: float | None = None
    delta_pooled_sigma: float | None = None

    @property
    def position_sigma(self) -> float:
        """The RMS error to expect of the centre, in world units."""
        return _position_sigma(self.covariance)


class Report:
    """A finding, settled on one pose. A `calibration` is kept to wherever it gives one."""

    def __init__(self, found: Finding, view: View, calibration: Lens | None, flips: Flips) -> None:
        self.found, self._view, self._calibration = found, view, calibration
        fit, self._other = found.fit, found.plain
        of_lens = found.cause is not None and found.cause.kind in ("zoom", "lens")
        doubtful = calibration is not None or len(view.xyz) < SPARSE
        self._held = doubtful and of_lens and not found.gross
        if self._held and found.plain is not None:
            fit, self._other = found.plain, found.fit
        self.fit, self._rival, self._thickness = flips.settle(fit, found.gate)
        self._focal_sigma = math.sqrt(abs(self.fit.covariance.item(0)))
        self._of_tags = self.fit.count <= 4 * len(self.fit.model.parts)
        self._believed_sigma = self.fit.problem.posterior.focal_sigma

    def estimate(
        self, drift: float, world: tuple[float, float], limit: float, learned: TargetStatus
    ) -> Estimate:
        """`drift` is a doubt of the focal length; `world` the variances of where the world is, as
        a shift and a turn; `limit` the greatest sigma allowed, as a share of the range."""
        fit, view, lens = self.fit, self._view, self.fit.model.lens
        flat = self._thickness < NEARLY_FLAT or fit.count < FEWEST_POINTS
        if flat and self._focal_sigma > _UNKNOWN_FOCAL:
            raise CoplanarPointsError(
                "the view is flat and the focal length is not known yet: show another face of the "
                "target, tilt it to several angles, or give a calibration"
            )
        K = lens.K.copy()
        K[0, 1] = 0.0 if self._calibration is None else self._calibration.K[0, 1]  # delta's to tell
        camera = Camera(K, fit.pose.R.copy(), fit.pose.center(view.origin))
        covariance = self._covariance(camera, drift, world)
        flip = self._flip_covariance(camera)
        if flip is not None:
            covariance += flip
        skew = measure_skew(self.found.fit if self._held else fit, self._thickness, view.scale)
        # A plane's small faults pass for perspective, so it cannot vouch for its own focal length.
        believed = self._believed_sigma if self.found.cause is None else self._focal_sigma
        loose = believed > _LOOSE_FLAT_FOCAL if flat else self._focal_sigma > LOOSE_FOCAL
        doubt = self._doubt()
        distance = math.hypot(*fit.pose.t.tolist())
        return Estimate(
            camera=camera,
            distortion=lens.D.copy(),
            inliers=view.rows(fit.inliers),
            rms=math.sqrt(fit.squared_error / fit.count),
            covariance=(covariance + covariance.T) / 2,
            delta=skew and skew.delta,
            delta_sigma=skew and skew.sigma,
            withheld=_withheld(covariance, distance, loose, limit, doubt or self._advice(flip)),
            delta_raw=skew and skew.raw,
            readout_s=learned.readout_s,
            target_error=learned.error,
            model=lens.model,
            doubt=doubt,
        )

    @cached_property
    def _near_miss_variance(self) -> float:
        """Wrong matches fall anywhere. Many that only just miss mean that the model is wrong."""
        fit = self.fit
        if fit.count > 0.75 * len(fit.inliers):
            return 0.0
        misses = fit.squares[~fit.inliers]
        misses = misses[misses < (5 * self._view.gate) ** 2]
        many = len(misses) > max(0.25 * len(fit.inliers), 3)
        return float(misses.sum()) / (2 * INDEPENDENT_POINTS) if many else 0.0

    @cached_property
    def _variance(self) -> float:
        """What a pixel coordinate counts for in this frame's covariance."""
        fit = self.fit
        variance = max(fit.variances.effective, self._near_miss_variance)
        if self._of_tags:
            return max(variance, least_variance(fit.count, self._view.pixel, True))
        return variance

    def _covariance(self, camera: Camera, drift: float, world: tuple[float, float]) -> Array:
        fit, (R, t) = self.fit, self.fit.pose
        local = fit.pose_covariance(self._variance)
        if self._of_tags and self._calibration is None:
            drift, world = math.hypot(drift, _TAG_BIAS), (world[0], world[1] + _TAG_BIAS**2)
        if drift:
            zoomed = drift * (fit.coupling[:6, 0] + fit.coupling[:6, 1])
            local += outer(zoomed)
        examined = self.found.examined
        if examined is not None and examined.hint is not None:
            # A weak view asks for a great zoom on slight grounds; believe only so much of it.
            zoom = abs(examined.hint.item(0)) / min(_ZOOM_PER_GAIN * examined.gain, _MOST_ZOOM)
            hinted = fit.coupling[:6] @ examined.hint / max(zoom, 1.0)
            local += outer(hinted)
        if self.found.cause is not None and self.found.cause.kind == "part":
            # The world is the fit of all the parts, so it will follow this one some of the way.
            terms = fit.offset[CAMERA:].reshape(-1, TERMS)
            turn, shift = (terms[:, :6] ** 2).reshape(-1, 2, 3).sum(axis=(0, 2)) / len(terms) ** 2
            world = world[0] + shift, world[1] + (turn + shift / self._view.scale**2) / 3
        to_world = np.zeros((6, 6))
        to_world[:3, 3:] = to_world[3:, :3] = R.T
        covariance = to_world @ local @ to_world.T
        if any(world):
            by_turn = np.concatenate([cross_matrix(t @ R), _IDENTITY])
            covariance += world[1] * by_turn @ by_turn.T
            covariance[:3, :3] += world[0] * _IDENTITY
        if self._other is not None:
            # Either may be right, unless the one that was not chosen fits far worse.
            odds = min(4 * fit.squared_error / max(self._other.squared_error, 1e-300), 1.0) ** 2
            gap = self._gap(self._other.pose, camera)
            covariance += outer(gap) * (1.0 if self._held else odds / 4)
            if self._held:
                covariance += to_world @ self._other.pose_covariance(fit.variance) @ to_world.T
            if self.found.cause == SKEWED:  # whatever bent the image may have turned the pose
                covariance[3:, 3:] += _IDENTITY * float(gap[3:] @ gap[3:])
        return covariance

    def _gap(self, other: Pose, camera: Camera) -> Array:
        turn = vector_from_rotation(other.R.T @ camera.R)
        return np.concatenate([other.center(self._view.origin) - camera.center, turn])

    def _flip_covariance(self, camera: Camera) -> Array | None:
        """Enough to hold a flat view's other pose within 3 sigma, unless the pixels rule it out."""
        if self._rival is None:
            return None
        chi_square = max(self._rival.excess, 0.0) * self.fit.variances.effective / self._variance
        if chi_square > 12:
            return None
        gap = self._gap(self._rival.pose, camera)
        return outer(gap) * max(1 / (1 + math.exp(chi_square / 2)), 1 / 8)

    def _doubt(self) -> str | None:
        fit, noise = self.fit, self.fit.problem.noise
        if self.found.cause is not None:
            return _DOUBTS[self.found.cause.kind]
        if self._near_miss_variance:
            return "many points lie just too far from the model to be used"
        usual = noise.variances(fit.count, self._view.pixel).effective
        rms = math.sqrt(fit.squared_error / fit.count)
        if noise.known and fit.variances.effective > _UNUSUAL * usual and rms > self._view.pixel:
            return f"the points lie {rms:.1f} px from the model, far more than is usual"
        return None

    def _advice(self, flip: Array | None) -> str:
        if min(self._believed_sigma, 2 * self._focal_sigma) > LOOSE_FOCAL / 2:
            return "the focal length is in doubt: come closer, tilt the target, or show more faces"
        if flip is not None:
            return "two poses fit this flat view: tilt the target, or show another face of it"
        if self._thickness < MAY_FLIP:
            return "the view is flat: come closer, tilt the target, or show another face of it"
        return "come closer, so that the target fills more of the image"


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
        delta_raw=fit.camera.delta,
    )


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
