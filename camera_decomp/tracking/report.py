"""From a frame's hypotheses to its estimate: equations (5) and (7) of docs/method.md."""

import math
from collections.abc import Iterator

import numpy as np

from ..estimation.hypotheses import DROPPED, Rival, cover
from ..estimation.model import SKEW, Pose
from ..geometry.arrays import Array
from ..geometry.camera import Camera
from ..geometry.errors import CoplanarPointsError
from ..geometry.lens import Lens
from ..geometry.linear import outer
from ..geometry.resection import FEWEST_POINTS, LOOSE_FOCAL, NEARLY_FLAT
from ..geometry.rotations import cross_matrix, vector_from_rotation
from ..geometry.view import View
from .estimate import Estimate, withheld
from .frame import flips
from .frame.changes import NEW_LENS, SKEWED, ZOOM
from .frame.fit import Fit
from .frame.locator import Explanation
from .frame.skew import measure_skew
from .learning.monitor import Focus
from .status import TargetStatus

_UNKNOWN_FOCAL = 0.25  # the relative sigma past which a flat view gives no camera at all
_STABILISED = 0.08  # radians a second of shake that the picture hides
_FEWEST_SWAYS = 15.0  # from fewer, the bound on that shake is half as much again by chance
_UNUSUAL = 9.0  # times the usual variance
_IDENTITY = np.eye(3)
_DOUBTS = {
    "zoom": "this frame does not fit the lens, as after a zoom or a refocus",
    "lens": "this frame does not fit the lens",
    "skew": "the image axes are skewed in this frame",
    "part": "a part of the target is not where it was",
}


class Report:
    """Publishes the likeliest hypothesis, but keeps to a `calibration` wherever it can."""

    def __init__(self, explanation: Explanation, view: View, calibration: Lens | None) -> None:
        self._explanation, self._view, self._calibration = explanation, view, calibration
        self._published = self._best = explanation.best
        if (
            calibration is not None
            and not explanation.gross
            and self._best.cause in (ZOOM, NEW_LENS)
        ):
            self._published = explanation.plain or self._best
        self.fit = self._published.fit
        self._center = self.fit.pose.center(view.origin)
        self._thickness = self.fit.plane[0]

    def covariance(self, focus: Focus, datum: tuple[float, float]) -> Array:
        """`datum` holds the variances of a shift and a turn of the world, which no view shows."""
        fit, (R, t) = self.fit, self.fit.pose
        own = _in_world(fit)
        zoomed = fit.by_zoom.reshape(2, 3)[::-1].dot(R).ravel()
        rivals = [Rival(focus.excess, focus.step * zoomed), *self._rivals(own)]
        covariance = cover(own + focus.wander_variance * outer(zoomed), rivals)
        shift, turn = datum
        if shift or turn:
            by_turn = np.concatenate([cross_matrix(t.dot(R)), _IDENTITY])
            covariance += turn * by_turn.dot(by_turn.T)
            covariance[:3, :3] += shift * _IDENTITY
        return (covariance + covariance.T) / 2

    def _rivals(self, own: Array) -> Iterator[Rival]:
        published, hypotheses = self._published, self._explanation.hypotheses
        if published.flip is not None and published.flip.excess < DROPPED:
            yield Rival(published.flip.excess, self._gap(published.flip.pose))
        for each in hypotheses:
            excess = each.cost - (published if each is hypotheses[0] else hypotheses[0]).cost
            if each is not published and excess < DROPPED:
                widening = _in_world(each.fit) - own if published.cause is None else None
                yield Rival(excess, self._gap(each.fit.pose), widening)
        if published.cause == SKEWED:  # a shear of the columns is one of the rows, and a roll
            roll = self.fit.offset[SKEW] * self.fit.pose.R[2]
            yield Rival(0.0, np.concatenate([np.zeros(3), roll]))

    def _gap(self, other: Pose) -> Array:
        turn = vector_from_rotation(other.R.T @ self.fit.pose.R)
        return np.concatenate([other.center(self._view.origin) - self._center, turn])

    def estimate(
        self,
        covariance: Array,
        limit: float,
        learned: TargetStatus,
        pooled_delta: tuple[float, float] | None,
    ) -> Estimate:
        fit, view, lens = self.fit, self._view, self.fit.model.lens
        flat = self._thickness < NEARLY_FLAT or fit.count < FEWEST_POINTS
        if flat and fit.focal_sigma > _UNKNOWN_FOCAL:
            raise CoplanarPointsError(
                "the view is flat and the focal length is not known yet: show another face of the "
                "target, tilt it to several angles, or give a calibration"
            )
        K = lens.K.copy()
        K[0, 1] = 0.0 if self._calibration is None else self._calibration.K[0, 1]  # delta's to tell
        skew, doubt = measure_skew(self._best.fit, self._thickness, view.scale), self._doubt()
        # A plane's small faults pass for perspective, so it cannot vouch for its own focal length.
        vouching = fit.problem.posterior if flat and self._best.cause is None else fit
        loose, distance = vouching.focal_sigma > LOOSE_FOCAL, math.hypot(*fit.pose.t.tolist())
        return Estimate(
            camera=Camera(K, fit.pose.R.copy(), self._center),
            distortion=lens.D.copy(),
            inliers=view.rows(fit.inliers),
            rms=math.sqrt(fit.squared_error / fit.count),
            covariance=covariance,
            delta=skew and skew.delta,
            delta_sigma=skew and skew.sigma,
            withheld=withheld(covariance, distance, loose, limit, doubt or self._advice()),
            delta_raw=skew and skew.raw,
            readout_s=learned.readout_s,
            target_error=learned.error,
            model=lens.model,
            doubt=doubt,
            delta_pooled=pooled_delta and pooled_delta[0],
            delta_pooled_sigma=pooled_delta and pooled_delta[1],
        )

    def _doubt(self) -> str | None:
        fit = self.fit
        if self._best.cause is not None:
            return _DOUBTS[self._best.cause.kind]
        correlation = fit.problem.posterior.correlation
        shake = correlation.shake if correlation and correlation.sways > _FEWEST_SWAYS else 0.0
        if shake > _STABILISED * fit.model.lens.K.item(0):
            return "the picture bends more than its motion explains: turn off any stabilisation"
        rms = math.sqrt(fit.squared_error / fit.count)
        unusual = fit.variances.effective > _UNUSUAL * fit.problem.variances(fit.count).effective
        if unusual and fit.problem.noise.known and rms > self._view.pixel:
            return f"the points lie {rms:.1f} px from the model, far more than is usual"
        return None

    def _advice(self) -> str:
        fit, flip = self.fit, self._published.flip
        if min(fit.problem.posterior.focal_sigma, 2 * fit.focal_sigma) > LOOSE_FOCAL / 2:
            return "the focal length is in doubt: come closer, tilt the target, or show more faces"
        if flip is not None and flip.excess < DROPPED:
            return "two poses fit this flat view: tilt the target, or show another face of it"
        if self._thickness < flips.MAY_FLIP:
            return "the view is flat: come closer, tilt the target, or show another face of it"
        return "come closer, so that the target fills more of the image"


def _in_world(fit: Fit) -> Array:
    """A fit's covariance of the centre, then of turns about the world's axes."""
    to_world = np.zeros((6, 6))
    to_world[:3, 3:] = to_world[3:, :3] = fit.pose.R.T
    return to_world.dot(fit.pose_covariance()).dot(to_world.T)
