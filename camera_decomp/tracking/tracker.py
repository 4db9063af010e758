"""The pose of a moving camera, frame by frame."""

from dataclasses import replace
from numbers import Real
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ..geometry import resection
from ..geometry.calibration import Calibration
from ..geometry.camera import Camera
from ..geometry.consensus import no_consensus
from ..geometry.errors import (
    CalibrationError,
    CoplanarPointsError,
    MalformedInputError,
    NoConsensusError,
)
from ..geometry.rotations import quaternion_xyzw, rotation_from_xyzw
from ..geometry.view import View, flatness
from .belief import relative_focal_sigma
from .calibrated import CalibratedLens
from .estimate import Estimate, from_observation, from_resection
from .fit import FEWEST_POINTS
from .learned import LearnedLens
from .noise import Noise
from .observation import Observation
from .search import NO_FIT, PoseFinder
from .skew import Skew

INTRINSICS_MODES = ("auto", "learned", "per_frame")
MAX_RELATIVE_SIGMA = 0.1
_RECENT_S = 1.0
_TOO_SKEWED = "too skewed for any lens to explain; move more slowly, and check the target's folds"


class LensStatus(NamedTuple):
    """`source` is "calibration", "learned" or "per_frame"; `problem` is a given calibration's."""

    source: str
    problem: str | None = None
    focal_sigma: float | None = None  # as a share of the focal length
    frames: int = 0
    changes: int = 0


class Tracker:
    """Turns each frame's 3D-2D correspondences into a pose, learning the lens as it goes.

    Poses are never smoothed: only the lens and the noise level carry over between frames.

    Args:
        image_size: (width, height) in pixels, or None where it is not known.
        calibration: used if it is calibrated and of this size, and checked against the frames.
        intrinsics: "auto"; "learned", to ignore the calibration; or "per_frame", for the free
            fit and the paper's decomposition alone.
        rectified: whether the pixels come from the calibration's rectified image.
        max_relative_sigma: a pose is withheld when its position's sigma is a greater share of the
            distance to the points.
    """

    def __init__(
        self,
        image_size: tuple[int, int] | None = None,
        calibration: Calibration | None = None,
        *,
        intrinsics: str = "auto",
        rectified: bool = False,
        max_relative_sigma: float = MAX_RELATIVE_SIGMA,
    ) -> None:
        if intrinsics not in INTRINSICS_MODES:
            raise MalformedInputError(f"intrinsics must be one of {', '.join(INTRINSICS_MODES)}")
        if calibration is not None and not isinstance(calibration, Calibration):
            raise MalformedInputError("calibration must be a Calibration: see load_calibration")
        self.max_relative_sigma = max_relative_sigma
        self._intrinsics, self._rectified = intrinsics, rectified
        self._given = None if calibration is None else calibration.as_delivered()
        if image_size is None and self._given is not None and all(self._given.image_size):
            image_size = self._given.image_size
        self._image_size = _checked_size(image_size)
        self.reset()

    def reset(self) -> None:
        """Forget all that was learned."""
        self._noise, self._finder, self._stamp = Noise(), PoseFinder(), 0.0
        self._learned = LearnedLens(self._image_size, self._noise)
        self._calibrated: CalibratedLens | None = None
        self._optical_from_rectified = None
        given = self._given
        if given and given.calibrated and self._intrinsics == "auto" and not self._wrong_size:
            lens = given.lens(self._rectified)
            self._calibrated = CalibratedLens(lens, self._learned, self._noise)
        if given and given.calibrated and self._rectified:
            given.lens(rectified=True)  # refuses an R that is no rotation
            # Files round R to a few digits; by way of a quaternion it is a rotation again.
            self._optical_from_rectified = rotation_from_xyzw(quaternion_xyzw(given.R.T))

    def update(
        self, xyz: ArrayLike, uv: ArrayLike, stamp: float, image_size: tuple[int, int] | None = None
    ) -> Estimate:
        """Estimate the camera from world points (N, 3) and their pixels (N, 2).

        `stamp` is in seconds. A new `image_size` starts the learning afresh. Check the result's
        `withheld` before using its pose. A frame that gives no camera raises CameraDecompError.
        """
        if not isinstance(stamp, Real):
            raise MalformedInputError(f"stamp must be a number of seconds, not {stamp!r}")
        if image_size is not None and tuple(image_size) != self._image_size:
            self._image_size = _checked_size(image_size)
            self.reset()
        if not 0 <= stamp - self._stamp < _RECENT_S:
            self._finder.forget()
        self._stamp = stamp
        if self._intrinsics == "per_frame":
            view = View.of(xyz, uv, resection.FEWEST_POINTS)
            estimate = from_resection(resection.resect_view(view), view, self.max_relative_sigma)
        else:
            estimate = self._with_lens(View.of(xyz, uv, FEWEST_POINTS))
        if self._optical_from_rectified is None:
            return estimate
        camera = estimate.camera
        R = self._optical_from_rectified @ camera.R
        return replace(estimate, camera=Camera(camera.K, R, camera.center))

    def _with_lens(self, view: View) -> Estimate:
        try:
            with np.errstate(all="ignore"):
                return from_observation(self._observe(view), self.max_relative_sigma)
        except NO_FIT as error:
            flatness(view.xyz)  # names collinear points, which are the likelier cause
            free = self._finder.free_fit(view)
            if free is not None and Skew.of(free).is_fault:  # no pose to trust, but delta says why
                return replace(from_resection(free, view, 0.0), withheld=_TOO_SKEWED)
            raise (
                error if isinstance(error, NoConsensusError) else no_consensus(0, len(view.xyz))
            ) from None

    def _observe(self, view: View) -> Observation:
        seen = (self._calibrated or self._learned).observe(view, self._finder)
        self._finder.remember(seen.fit)
        self._noise.record(*seen.residual)
        flat = seen.thickness < resection.NEARLY_FLAT or seen.fit.count < resection.FEWEST_POINTS
        pool = None if self._calibrated else self._learned.pool
        if flat and pool is not None and pool.focal_sigma > resection.LOOSE_FOCAL:
            raise CoplanarPointsError(
                "the view is flat and the focal length is not known yet: show another face of the "
                "target, tilt it to several angles, or give a calibration"
            )
        return seen

    @property
    def image_size(self) -> tuple[int, int] | None:
        return self._image_size

    @property
    def _wrong_size(self) -> bool:
        given = self._given
        return (
            given is not None
            and all(given.image_size)
            and tuple(given.image_size) != self._image_size
        )

    @property
    def lens_status(self) -> LensStatus:
        """Where the intrinsics come from at present, and how good they are."""
        pool, calibrated, given = self._learned.pool, self._calibrated, self._given
        problem = None
        if given and given.calibrated and self._intrinsics == "auto" and self._wrong_size:
            sizes = [
                "x".join(map(str, size or ())) for size in (given.image_size, self._image_size)
            ]
            problem = f"the calibration is of another size ({sizes[0]}; the image is {sizes[1]})"
        elif calibrated is not None and not calibrated.fits:
            problem = "the calibration no longer fits what is seen (zoom, focus or image size?)"
        if self._intrinsics == "per_frame":
            return LensStatus("per_frame")
        if calibrated is not None and calibrated.in_use:
            return LensStatus("calibration", problem)
        if pool is None:
            return LensStatus("learned", problem)
        focal_sigma = relative_focal_sigma(pool.lens, pool.error_covariance)
        return LensStatus("learned", problem, focal_sigma, pool.frames, self._learned.changes)

    def calibration(self) -> Calibration:
        """The intrinsics in use, fit to be saved. Raises CalibrationError until there are any."""
        if self._given is not None and self._calibrated is not None and self._calibrated.in_use:
            return self._given
        pool = self._learned.pool
        if pool is None or not pool.determined:
            raise CalibrationError(
                "no lens has been learned yet: show the camera the target from a few sides "
                "(and do not use per_frame, which learns nothing)"
            )
        if self._image_size is None:
            raise CalibrationError(
                "the image size is not known: publish camera_info, or pass image_size"
            )
        if pool.lens.K[1, 1] < 0:
            raise CalibrationError(
                "the image or the world is mirrored, which a calibration cannot hold: "
                "count pixel rows from the top, and use a right-handed world"
            )
        return Calibration(self._image_size, pool.lens.K, pool.lens.D)


def _checked_size(size: tuple[int, int] | None) -> tuple[int, int] | None:
    if size is None:
        return None
    if np.shape(size) != (2,) or not all(0 < side < 2**32 for side in size):
        raise MalformedInputError(f"image_size must be (width, height) in pixels, not {size}")
    return int(size[0]), int(size[1])
