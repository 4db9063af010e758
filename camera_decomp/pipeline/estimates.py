"""What decomp_node does with its messages. Needs no ROS, so a bag gives the very same poses."""

import numpy as np

from ..geometry.arrays import Array
from ..geometry.calibration import Calibration
from ..geometry.decomposition import decompose
from ..geometry.errors import CalibrationError, CameraDecompError
from ..geometry.lens import PLUMB_BOB, Lens
from ..tracking.estimate import Estimate
from ..tracking.tracker import MAX_RELATIVE_SIGMA, LensStatus, Tracker
from .clouds import Correspondences

_NO_DISTORTION, _NO_POINTS, _UNKNOWN = np.zeros(5), np.zeros(0, dtype=bool), np.zeros((6, 6))


class RepeatedStampError(CameraDecompError):
    """A frame has the stamp of the one before."""


def estimate_from_matrix(calibration: Calibration) -> Estimate:
    """The decomposition of a CameraInfo's P. A matrix alone says nothing of its own errors."""
    camera = decompose(calibration.P)
    return Estimate(camera, _NO_DISTORTION, _NO_POINTS, 0.0, _UNKNOWN, camera.delta, None)


class Stamps:
    """Keeps to one pose for each stamp, and notices when time runs backwards."""

    def __init__(self) -> None:
        self._last_ns = 0

    def check(self, stamp_ns: int) -> None:
        if stamp_ns and stamp_ns == self._last_ns:
            raise RepeatedStampError(
                "the stamp is repeated, and TF can hold one pose for each: "
                "stamp every frame with its own capture time"
            )

    def accept(self, stamp_ns: int) -> bool:
        """Record a stamp that gave a pose. Returns whether it jumped backwards."""
        jumped, self._last_ns = 0 < stamp_ns < self._last_ns, stamp_ns
        return jumped


class Pipeline:
    """A Tracker, kept in step with whatever calibration and image size have arrived."""

    def __init__(
        self,
        calibration: Calibration | None = None,
        intrinsics: str = "auto",
        rectified: bool = False,
    ) -> None:
        """A `calibration` given here takes the place of CameraInfo's."""
        self._fixed = calibration is not None
        self._intrinsics, self._rectified = intrinsics, rectified
        self._calibration = calibration
        self._info_size: tuple[int, int] | None = None
        self._problem: str | None = None
        self.tracker = self._tracker(calibration)

    def _tracker(self, calibration: Calibration | None) -> Tracker:
        return Tracker(None, calibration, intrinsics=self._intrinsics, rectified=self._rectified)

    def take_info(self, info: Calibration) -> None:
        width, height = info.image_size
        self._info_size = (width, height) if width and height else None
        calibration = info if info.calibrated else None
        needed = self._intrinsics == "auto" or self._rectified
        if self._fixed or not needed or calibration == self._calibration:
            return
        self._calibration, self._problem = calibration, None
        try:
            self.tracker = self._tracker(calibration)
        except CalibrationError as error:
            self.tracker, self._problem = self._tracker(None), str(error)

    def locate(
        self, seen: Correspondences, stamp_s: float, max_relative_sigma: float = MAX_RELATIVE_SIGMA
    ) -> Estimate:
        self.tracker.max_relative_sigma = max_relative_sigma
        size = seen.image_size or (self._info_size if len(seen.xyz) else None)
        return self.tracker.update(seen.xyz, seen.uv, stamp_s, size)

    def projection(self, estimate: Estimate) -> tuple[Lens, Array]:
        """The lens, and the rotation from the world, that give the pixels as they were seen."""
        K, R, given = estimate.camera.K, estimate.camera.R, self._calibration
        if self._rectified and given is not None and not self._problem:
            R = given.R @ R
        model = (
            given.model
            if given and self.lens_status.source == "calibration" and not self._rectified
            else PLUMB_BOB
        )
        return Lens(K, estimate.distortion, model), R

    @property
    def lens_status(self) -> LensStatus:
        status = self.tracker.lens_status
        return status._replace(problem=self._problem) if self._problem else status
