"""What is known of one camera from outside, and which of its frames are worth a keyframe."""

import math
from collections import deque
from typing import NamedTuple

import numpy as np

from ..estimation.lenses import Sensor
from ..formats.cameras.rig import CameraRig
from ..geometry.arrays import Array
from ..geometry.calibration import COLUMNS, Calibration
from ..geometry.lens import EQUIDISTANT, PLUMB_BOB, Lens
from .frames import Corners
from .priors import camera_prior, mismatch
from .state import OFFSET, CameraPrior, RobotState

MOUNT_SETTLES_S = 1.0  # a mount that changed is used again once it has been still for this long
_MOUNT_MOVES = 1e-3  # metres or radians; less is rounding
_KEYFRAME_S, _AT_REST_S = 0.11, 1.0  # between a camera's keyframes: in motion, and at rest
# A view is new once its pixels have moved this far, or the base this far in metres or radians.
_NEW_VIEW_PX, _NEW_PLACE = 2.0, 0.01
_QUICK_REPEATS, _MOST_REPEATS = 3, 10
_IN_A_ROW_S = 1.5  # frames further apart do not confirm each other
_KNOWN_FOCAL = 0.05  # its relative sigma
_MOST_WAITING = 64  # frames that wait for the odometry


class Shot(NamedTuple):
    """`repeats` counts the keyframes of this same view: their errors are nearly the same."""

    stamp: float
    corners: Corners
    repeated: list[bool]
    repeats: int


class CameraFeed:
    """Stamps are as the camera gives them.

    Attributes:
        changed: whether `prior` would now give another than it last did.
        heard, saw: the stamps of its last frame, and of its last with a tag.
        clock_gap_s: how far its last stamp was ahead of the odometry's, if that is too far.
        remounted: the stamp at which its mount last changed.
        rig_mismatch: why the rig's entry for it is not used.
        misfits: its keyframes in a row in which no tag has fitted.
    """

    def __init__(self, kept: CameraRig | None) -> None:
        self.kept, self.changed, self.rig_mismatch, self.model = kept, True, "", PLUMB_BOB
        self.mount: Array | None = None
        self.calibration: Calibration | None = None
        self.lens: Lens | None = None
        self.image_size: tuple[int, int] | None = None
        self.sensor: Sensor | None = None
        self.heard = self.saw = self.remounted = -math.inf
        self.clock_gap_s: float | None = None
        self.waiting: deque[Shot] = deque(maxlen=_MOST_WAITING)
        self.misfits = 0
        self.skew: tuple[float, float, float] | None = None  # a view's stamp, delta and sigma
        self._rectified, self._parts, self._new = False, list[int](), list[int]()
        self._last: tuple[Shot, Array] | None = None  # of the view's first keyframe, and the base
        self._taken, self._repeats = -math.inf, 0

    def set_calibration(self, calibration: Calibration | None, rectified: bool) -> None:
        same = calibration is self.calibration or calibration == self.calibration
        if not (same and rectified == self._rectified):
            given = calibration is not None and calibration.calibrated
            lens = calibration.lens(rectified) if calibration and given else None
            self.changed |= lens is not None or self.lens is not None
            self.calibration, self.lens, self._rectified = calibration, lens, rectified

    def set_mount(self, mount: Array) -> None:
        if self.mount is None or np.abs(mount - self.mount).max() > _MOUNT_MOVES:
            if self.mount is not None:
                self.remounted = self.heard
                self.waiting.clear()
            self.mount, self.changed = mount, True

    def rewind(self) -> None:
        self.waiting.clear()
        self.heard = self.saw = self.remounted = self._taken = -math.inf
        self.skew = None

    def offer(
        self, stamp: float, corners: Corners, size: tuple[int, int] | None, base: Array
    ) -> None:
        """`base` is the odometry's latest pose."""
        if size is None and self.calibration is not None:
            size = self.calibration.as_delivered().image_size
        if size is None or min(size) < 1:
            size = self.image_size or (self.kept.image_size if self.kept else None)
        if size != self.image_size:
            self.image_size, self.changed = size, True
        in_a_row = stamp - self.saw < _IN_A_ROW_S
        repeated = [in_a_row and part in self._parts for part in corners.parts]
        # A tag's second frame is never left out, since it tells a misread from a true one.
        second = any(part in self._new for part in corners.parts)
        self._new = [part for part, again in zip(corners.parts, repeated) if not again]
        self._parts, self.saw = corners.parts, stamp
        too_soon = stamp - self._taken < (_KEYFRAME_S / 2 if second else _KEYFRAME_S)
        if too_soon or stamp - self.remounted < MOUNT_SETTLES_S:
            return
        shot = Shot(stamp, corners, repeated, 1)
        if self._last is not None and _same_view(*self._last, shot, base):
            if self._repeats >= _QUICK_REPEATS and stamp - self._taken < _AT_REST_S:
                return
            self._repeats = min(self._repeats + 1, _MOST_REPEATS)
        else:
            self._last, self._repeats = (shot, base), 1
        self._taken = stamp
        self.waiting.append(shot._replace(repeats=self._repeats))

    def prior(self, uv: Array, beat_s: float) -> CameraPrior:
        """`uv` (N, 2) stand in for an unknown size of image. `beat_s` is the odometry's."""
        assert self.mount is not None
        self.sensor, self.changed = Sensor(self.image_size, uv), False
        self.rig_mismatch = mismatch(self.kept, self.mount, self.image_size) if self.kept else ""
        kept = None if self.rig_mismatch or self.remounted > -math.inf else self.kept
        prior = camera_prior(self.mount, self.sensor, self.lens, self.calibration, kept, self.model)
        if kept is None:  # a slow odometry's stamps may be a sample out
            prior.covariance[OFFSET, OFFSET] += beat_s**2
        return prior

    def review_lens(self, state: RobotState, camera: int) -> None:
        """A lens that turns out to be a fisheye's is learned anew as one."""
        model, learned = state.cameras[camera], self.lens is None and self.image_size is not None
        if learned and self.model == PLUMB_BOB and self.kept is None and model and self.sensor:
            sure = state.covariance_of(camera).item(0) < _KNOWN_FOCAL**2
            if sure and self.sensor.is_wide(model.lens_at(state.terms(camera))):
                self.model, self.changed = EQUIDISTANT, True

    def delays(self, uv: Array) -> Array:
        assert self.sensor is not None
        return exposure_delays(uv, self.sensor, self.calibration)


def exposure_delays(uv: Array, sensor: Sensor, calibration: Calibration | None) -> Array:
    """When each pixel was exposed, in readouts after the middle of the image."""
    axis = int(calibration is None or calibration.readout_along != COLUMNS)
    return (uv[..., axis] / (2 * abs(sensor.middle[axis]) + 1) - 0.5).clip(-0.5, 0.5)


def _same_view(first: Shot, base_then: Array, shot: Shot, base: Array) -> bool:
    return (
        np.abs(base - base_then).max() < _NEW_PLACE
        and sorted(first.corners.parts) == sorted(shot.corners.parts)
        and np.abs(_by_part(first.corners) - _by_part(shot.corners)).max() < _NEW_VIEW_PX
    )


def _by_part(corners: Corners) -> Array:
    return corners.uv[np.argsort(corners.parts)]
